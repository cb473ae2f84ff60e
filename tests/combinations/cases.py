"""The strategy: a name such as "1-0-7" (seed, round, index) decides a whole case.

A new option, link setting or measure gets its values here and its meaning in `numpy_link.py`.
"""

import dataclasses
import functools
import os
import random

import numpy as np
import pytest

import vp_sionna as vp
from tests import reference
from tests.combinations import numpy_link

ROUND = os.environ.get("COMBINATIONS_ROUND")  # "seed-round", in the long run
PRECODERS = {
    "zf": ("ZFPrecoder", {}),
    "mmse": ("MMSEPrecoder", {}),
    "round": ("RoundingPrecoder", {}),
    "thp": ("THPPrecoder", {"num_candidates": [1, 3, 5]}),
    "qrdm": ("QRDMPrecoder", {"num_candidates": [1, 3, 5], "num_survivors": [1, 2, 6]}),
    "fse": (
        "FSEPrecoder",
        {"num_candidates": [1, 5], "num_full_levels": [0, 1, 3], "mode": ["table"]},
    ),
    "se": ("SpherePrecoder", {"num_candidates": [1, 3, 5], "max_nodes": [12, 40]}),
}
SHARED = {
    "regularization": [0.0, 0.3, 2.0],
    "csi_error_variance": [0.003, 0.05],
    "ordering": ["sorted", "sorted", "user"],
    "normalization": ["block"],
    "power_allocation": ["equal_power", "balanced"],
    "reduction": ["lll"],
    "precision": ["single", "double", "double"],
}


@dataclasses.dataclass(frozen=True)
class Case:
    """Plain values, so that a printed case can be pasted into a test."""

    precoder: str
    options: dict
    link: dict
    snr_db: float
    measures: tuple
    sampling: str
    mode: str
    form: str
    seed: int
    as_function: bool = False
    """THP then runs as a user's NumPy search."""
    has_known: bool = False
    """Any stored channels then come with the transmitter's version."""

    @property
    def no(self):
        return 10 ** (-self.snr_db / 10)

    @property
    def users(self):
        return self.link["num_users"]

    @property
    def bits(self):
        return self.options.get("num_bits_per_symbol", 2)

    @property
    def is_double(self):
        return self.options.get("precision") == "double"

    @property
    def has_ties(self):
        """Whether exact symbols give paths of equal metric, between which rounding decides."""
        is_sorted_beam = self.precoder == "qrdm" and self.options.get("ordering") == "sorted"
        is_reduced = "reduction" in self.options and self.precoder not in ("zf", "mmse")
        return is_sorted_beam or is_reduced

    def but(self, **fields):
        return dataclasses.replace(self, **fields)

    def with_options(self, **options):
        """None takes an option out."""
        merged = self.options | options
        return self.but(options={name: x for name, x in merged.items() if x is not None})

    def rng(self):
        return np.random.default_rng(self.seed)

    def layer(self):
        if self.as_function and self.precoder == "thp":
            own = dict(self.options)
            bound = own.pop("num_candidates", None)
            search = functools.partial(numpy_link.thp, count=None if "reduction" in own else bound)
            return vp.FunctionPrecoder(search, **own)
        return getattr(vp, PRECODERS[self.precoder][0])(**self.options)

    def settings(self):
        """The link's keywords, with objects for the names that stand for them."""
        link = dict(self.link)
        if "channels" in link:
            h = numpy_link.stored_channels(self)
            is_grouped = link["channels"] == "groups"
            known = numpy_link.stored_estimates(self) if self.has_known else None
            link["channels"] = vp.load_channels(
                h, "batch,user,antenna", groups=is_grouped, known=known
            )
        if "csi" in link:
            link["csi"] = numpy_link.crosstalk
        if "spatial_corr" in link:
            from sionna import phy

            r_tx, r_rx = numpy_link.correlations(self)
            if link["spatial_corr"] == "per user":
                link["spatial_corr"] = vp.PerUserCorrelation(r_tx)
            else:
                matrices = (x.astype(np.complex64) for x in (r_tx[0], r_rx))
                link["spatial_corr"] = phy.channel.KroneckerModel(*matrices)
        return link

    def sweep(self, draws, **keywords):
        keywords = {"batch_size": min(draws, 5000), "rel_error": 0} | keywords
        (row,) = vp.sweep(
            self.layer(),
            self.snr_db,
            measure=self.measures,
            sampling=self.sampling,
            mode=self.mode,
            seed=self.seed,
            max_vectors=draws * self.link.get("block_length", 1),
            progress=False,
            **self.settings(),
            **keywords,
        ).rows
        return row

    def inputs(self, count, untied=False):
        """s [count, F, U] and the known h [count, 1, U, M], as single precision holds them."""
        rng = self.rng()
        draws = numpy_link.draw(self, count, rng)
        s, h = numpy_link.symbols(self, draws.pam_indices), draws.known[:, None]
        if untied and self.has_ties:
            s = s + 0.02 * reference.complex_normal(rng, *s.shape)
        return (s, h) if self.is_double else reference.single(s, h)


def draw_case(name, samplings=("plain", "plain", "plain", "importance"), functions=False):
    rng = random.Random(name)
    pick = rng.choice

    def some(choices, share):
        return {key: pick(values) for key, values in choices.items() if rng.random() < share}

    def per_user(*values):
        return tuple(pick(values) for _ in range(users))

    users, sampling = pick([1, 2, 2, 3, 3, 4, 4]), pick(samplings)
    precoder = pick([*PRECODERS, "fse", "qrdm", "thp", "se"])
    qams = [4, 4, 6, 8, 10, per_user(2, 4, 6), per_user(2, 4, 8)]
    options = some(PRECODERS[precoder][1], 0.5) | some(SHARED, 0.4)
    options |= some({"num_bits_per_symbol": qams}, 0.6)
    options |= some({"user_gains": [per_user(0.6, 1.0, 1.5)]}, 0.3)
    options |= {"receiver": "shaped", "normalization": "block"} if rng.random() < 0.25 else {}
    if options.get("mode") == "table":  # It refuses a reduced basis and a list of QAMs.
        options.pop("reduction", None)
        options["num_bits_per_symbol"] = int(np.max(options.get("num_bits_per_symbol", 2)))
    if "num_full_levels" in options:
        options["num_full_levels"] = min(options["num_full_levels"], 2 * users)

    link = {"num_users": users, "num_antennas": users + pick([0, 0, 0, 1, 2])}
    link |= some({"block_length": [2, 3]}, 1 if "normalization" in options else 0.3)
    link |= {"block_length": 8} if "receiver" in options else {}
    link |= some({"zeta_db": [8.0, 15.0, 30.0]}, 0.45)
    link |= some({"csi_per_user": [True]}, 0.5 * ("zeta_db" in link))
    measures = ()
    if sampling == "plain":
        measures = tuple(x for x in ("rate", "ser") if rng.random() < 0.6)
        measures += ("capacity",) * (rng.random() < 0.25)
        link |= some({"path_loss_db": [per_user(0.0, 3.0, 8.0)]}, 0.4)
        link |= pick(
            [
                {},
                {"correlation": pick([0.4, 0.8])},
                {"spatial_corr": pick(["kronecker", "per user"])},
                {"channels": pick(["whole", "groups"])},
            ]
        )
        link |= some({"k_factor_db": [-3.0, 6.0]}, 0.4 * ("channels" not in link))
    snr_db = pick([rng.randint(-5, 15), rng.randint(10, 30), rng.randint(20, 45)])
    snr_db = rng.randint(60, 90) if rng.random() < 0.2 else snr_db
    mode, form = pick(["graph", "xla"]), pick(["cpu", "gpu"])
    seed = rng.randrange(2**31)
    measures += tuple(x for x in ("mean_gamma", "mean_nodes", "users") if rng.random() < 0.4)
    is_function = precoder == "thp" and functions and rng.random() < 0.5
    if sampling == "plain":
        link |= some({"csi_correlation": [0.9, 0.995]}, 0.3 * ("channels" not in link))
        link |= some({"feedback_bits": [2, 5]}, 0.25) | some({"csi": ["crosstalk"]}, 0.2)
    case = Case(precoder, options, link, snr_db, measures, sampling, mode, form, seed, is_function)
    return case.but(has_known="channels" in link and rng.random() < 0.5)


def for_cases(quick, per_round, quick_xla=None, **keywords):
    """Runs a law on so many cases. In the quick slice, only the first `quick_xla` compile."""

    def decorate(law):
        names = [f"{ROUND or 'quick'}-{i}" for i in range(per_round if ROUND else quick)]
        cases = [draw_case(f"{law.__name__} {name}", **keywords) for name in names]
        if not ROUND and quick_xla is not None:
            modes = ["xla"] * quick_xla + ["graph"] * quick
            cases = [x.but(mode=mode, form="cpu") for x, mode in zip(cases, modes)]
        return pytest.mark.combination(pytest.mark.parametrize("case", cases, ids=names)(law))

    return decorate
