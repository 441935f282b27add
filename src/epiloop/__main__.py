from epiloop.cli import main

main()
