"""The frozen options that the steps of precoding read."""

import dataclasses

import numpy as np
import tensorflow as tf

from vp_sionna.spec.options import SharedOptions
from vp_sionna.spec.qam import Qam


@dataclasses.dataclass(frozen=True)
class Options(SharedOptions):
    """A precoder's options at one moment, together with what its class decides.

    While an option is being trained, its field holds the variable.
    """

    perturbs: bool = True
    """This is False for a precoder whose receivers expect t = 0."""
    tau: float = Qam(2).tau
    """The period that the search uses. Of several constellations, the largest one sets it."""
    num_largest_pivots: int = 0
    """The first levels of a sorted tree that take the largest diagonal entry of R."""

    @property
    def is_sorted(self) -> bool:
        return self.perturbs and self.ordering == "sorted"

    @property
    def is_reduced(self) -> bool:
        return self.perturbs and self.reduction != "none"

    @property
    def is_shaped(self) -> bool:
        return self.receiver == "shaped"

    @property
    def has_prior(self) -> bool:
        """Whether the receivers weigh the values of t, as `ShapedDemapper` does."""
        return self.perturbs and self.is_shaped

    @property
    def has_unequal_users(self) -> bool:
        """Whether each user needs a gamma of its own."""
        has_own_amplitudes = self.user_gains is not None or self.power_allocation != "equal_snr"
        return has_own_amplitudes or self.is_shaped or isinstance(self.num_bits_per_symbol, tuple)

    @property
    def relative_periods(self) -> tuple[float, ...] | None:
        """Each user's tau divided by that of the search, or None if all users share one."""
        if self.perturbs and isinstance(self.num_bits_per_symbol, tuple):
            return tuple(Qam(bits).tau / self.tau for bits in self.num_bits_per_symbol)
        return None

    def linear(self) -> "Options":
        """Return the options of a plain linear precoder that inverts the channel as this one does.

        A new option is kept until it is listed here.
        """
        of_the_search = ["ordering", "reduction", "num_largest_pivots", "tau"]
        of_the_users = ["num_bits_per_symbol", "power_allocation", "user_gains"]
        of_the_receivers = ["normalization", "receiver"]
        plain = self._with_defaults([*of_the_search, *of_the_users, *of_the_receivers])
        return dataclasses.replace(plain, perturbs=False)

    def with_current_values(self) -> "Options":
        """Return these options with each variable replaced by the value that it has now."""
        values = {}
        for name, value in vars(self).items():
            if hasattr(value, "shape") or tf.is_tensor(value):
                values[name] = np.asarray(value).tolist()
        return dataclasses.replace(self, **values)

    def for_factors(self) -> "Options":
        """Return these options, with the default for each one that cannot change the factors.

        Curves for which the result is equal share one factorisation in a sweep. A new option
        counts as changing the factors until it is listed here, which is always safe.
        """
        unused = ["normalization", "perturbs"]
        if not self.perturbs:
            unused += ["ordering", "reduction"]
        if not self.is_sorted:
            unused.append("num_largest_pivots")
        if not self.is_reduced:
            unused.append("receiver")
        if self.relative_periods is None:
            unused += ["num_bits_per_symbol", "tau"]
        return self._with_defaults(unused)

    def _with_defaults(self, names: list[str]) -> "Options":
        return dataclasses.replace(self, **{name: getattr(Options, name) for name in names})
