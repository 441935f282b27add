"""How the time of a first run grows with the number of changes: reading, compiling and solving."""

import time

import epiloop

COUNTS = (200, 400, 1600)
KINDS = {
    "set": lambda i, day: {"set": {"beta": 0.2 + i % 3 / 10}},
    "set, until": lambda i, day: {"set": {"beta": 0.2 + i % 3 / 10}, "until": day},
    "scale": lambda i, day: {"scale": {"beta": 1.01 if i % 2 else 0.99}},
    "scale, until": lambda i, day: {"scale": {"beta": 0.9}, "until": day},
    "move": lambda i, day: {"move": {"from": "S", "to": "R", "people": 10 + i % 7}},
}


def seconds(kind, count):
    changes = [{"at": i * 365 / count, **kind(i, (i + 0.5) * 365 / count)} for i in range(count)]
    began = time.process_time()
    epiloop.simulate({"extends": "sir", "changes": changes})
    return time.process_time() - began


def main():
    epiloop.simulate("sir")
    print(f"{'CPU ms for each change, of':<28}" + "".join(f"{count:>8,}" for count in COUNTS))
    for name, kind in KINDS.items():
        print(f"{name:<28}" + "".join(f"{1000 * seconds(kind, n) / n:>8.1f}" for n in COUNTS), flush=True)


if __name__ == "__main__":
    main()
