"""Shows the shared options in each precoder's signature and docstring, from their declaration."""

import inspect
import json
import textwrap

from vp_sionna.spec import options

_CALL_SECTIONS = """
Call args:
    s (complex): The QAM symbols, with shape [..., U].
    h (complex): The channel as the transmitter knows it, with shape [..., U, M]. The leading axes
        of all inputs broadcast, and a channel that is broadcast is factorised only once.
    no (float): The noise variance. It is a scalar, or has all leading axes [...].
    user_no (float): Each user's noise variance, with shape [..., U]. Pass it in place of `no`.
    user_gains (float): Gains like those of the option, with shape [..., U].
    return_interference (bool): Whether to return `Precoding.user_interference` as a third output.
        Defaults to False.
    return_power (bool): Whether to return `Precoding.power`, which `ShapedDemapper` takes, as the
        last output. Defaults to False.

Outputs:
    x (complex): The transmit vector, with shape [..., M] and a power of 1.
    gamma (float): The power scale, with shape [...]. It has shape [..., U] if the users differ in
        gain, noise or constellation, or if the receiver is shaped. Both outputs are NaN where the
        channel cannot be served.

Raises:
    ValueError: If an option is out of range, the shapes do not fit, or `no` is negative.

"""


def show_shared_options(kind: type, short_name: str | None = None) -> None:
    """List the options that `kind` takes as **keywords, and add the call to its docstring."""
    defaults = {name: options.defaults(short_name)[name] for name in options.defaults()}
    if constructor := vars(kind).get("__init__"):
        signature = inspect.signature(constructor)
        *own, rest = signature.parameters.values()
        shared = [inspect.Parameter(x, rest.KEYWORD_ONLY, default=defaults[x]) for x in defaults]
        parameters = [*own, *shared, rest.replace(name="kwargs")]
        constructor.__signature__ = signature.replace(parameters=parameters)

    if kind.__doc__:  # Python may have been told to drop docstrings.
        text, heading, example = inspect.cleandoc(kind.__doc__).partition("Example:")
        lines = [text.rstrip()]
        if "Args:" not in text:
            lines.append("\nArgs:")
        lines += [_described(name, default) for name, default in defaults.items()]
        kind.__doc__ = "\n".join([*lines, _CALL_SECTIONS]) + heading + example


def _described(name: str, default: object) -> str:
    option = options.OPTIONS[name]
    shown = json.dumps(default) if isinstance(default, str) else default
    text = f"{name} ({option.kind}): {option.help} Defaults to {shown}."
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
