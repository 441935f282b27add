"""Tables, figures and files of policies and schedules."""
