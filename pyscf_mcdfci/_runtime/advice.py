"""Messages that name an option, which Python spells `max_time=3` and the command `--max-time 3`."""


class Advice(str):
    """The wording for Python, which carries that for the command."""

    for_command: str

    def __new__(cls, *parts: str) -> "Advice":
        advice = super().__new__(cls, "".join(parts))
        advice.for_command = "".join(getattr(part, "for_command", part) for part in parts)
        return advice


def either(in_python: str, in_command: str) -> Advice:
    advice = Advice(in_python)
    advice.for_command = in_command
    return advice


def option(name: str, value: object = None) -> Advice:
    flag = "--" + name.replace("_", "-")
    return either(name, flag) if value is None else either(f"{name}={value}", f"{flag} {value}")


class AdvisedError(Exception):
    """A refusal whose remedy is to change an option."""

    def __init__(self, *parts: str) -> None:
        self.advice = Advice(*parts)
        super().__init__(self.advice)


class OptionError(AdvisedError, ValueError):
    """An option whose value cannot be served."""


class BudgetError(AdvisedError, MemoryError):
    """`max_memory` is too little, as opposed to the system refusing an allocation."""
