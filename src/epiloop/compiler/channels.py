"""The numbers by which a system tells an engine what each of its loops does."""

from enum import IntEnum, auto


class Rule(IntEnum):
    """The solver itself applies the first three. It hands a DAILY loop to the desk, where KIND is its rule."""

    SMOOTH = 0
    THRESHOLD = 1
    TRIGGER = 2
    DAILY = auto()
    PEAK = auto()
    TOTAL = auto()
    PID = auto()
    LEVELS = auto()
    PES = auto()
    PYTHON = auto()


class Setting(IntEnum):
    """The rows of a loop's settings. A smooth rule's ceiling is its ON, and so is a pid rule's target."""

    RULE = 0
    DELAY = auto()
    SEEN = auto()
    AVERAGE = auto()
    REVIEW = auto()
    AT = auto()
    ON = auto()
    OFF = auto()
    HOLD = auto()
    POWER = auto()
    AT_START = auto()
    # Only the desk reads the rest. PERIOD and WINDOW are the review and the average of daily reports.
    KIND = auto()
    PARTS = auto()
    OTHERS = auto()
    KEY = auto()
    PERIOD = auto()
    WINDOW = auto()
    LAG = auto()
    MEAN_DELAY = auto()
    SPREAD = auto()
    NOISE = auto()
    MISSING = auto()
    LOWEST = auto()
    HIGHEST = auto()
    KP = auto()
    KI = auto()
    KD = auto()
    TESTS = auto()
    UP = auto()
    DOWN = auto()
    HORIZON = auto()
    UNTIL = auto()
    CAUTION = auto()
    DOUBT = auto()
    DRIFT = auto()
    LEVELS = auto()
    EDGE_1 = auto()
    EDGE_2 = auto()
    EDGE_3 = auto()
    EDGE_4 = auto()
    EDGE_5 = auto()
    EDGE_6 = auto()
    EDGE_7 = auto()


# Every signal lies from 0 to 1, so a level and a PES index are given over these. Both divide exactly.
LEVEL_SCALE = 8.0
INDEX_SCALE = 128.0
