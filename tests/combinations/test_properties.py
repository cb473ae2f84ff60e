"""Laws that hold for every combination of features. `make combinations` runs them at length."""

import inspect
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import pilot_patterns, reference
from tests.combinations import cases, numpy_link
from tests.combinations.cases import for_cases
from tests.combinations.layer_calls import (
    Ofdm,
    assert_close,
    assert_same_result,
    distances,
    flat_calls,
    ofdm_calls,
    typed,
)
from vp_sionna.sampling.draws import draw
from vp_sionna.spec.link import SETTINGS, Link
from vp_sionna.spec.measures import MEASURES
from vp_sionna.spec.options import OPTIONS, PRECODERS, defaults

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("untraced")]
SIGMAS = 4.2  # 3e-5 of a normal variable lies beyond; the rest of 1e-4 allows for skew.
PLAIN, IMPORTANCE = {"samplings": ["plain"]}, {"samplings": ["importance"]}


@pytest.fixture
def uncompiled(case, kernels):
    """Eager calls take the case's form of XLA."""
    if case.mode == "xla":
        kernels(case.form)


def with_warnings(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(), [str(x.message) for x in caught]


def sweep_draws(case, count):
    link = Link(**case.settings(), num_bits_per_symbol=case.bits)
    drawn = draw(link, count, "double", *(tf.constant(x, tf.int64) for x in (case.seed, 0)))
    h, known = (
        numpy_link.as_complex(x.numpy().T[:, : case.users]).conj()
        for x in (drawn.channel, drawn.known_channel)
    )
    variance = 0 if drawn.error_variance is None else drawn.error_variance.numpy().T
    pam_indices, noise = (
        drawn.pam_indices.numpy().T.astype(int),
        numpy_link.as_complex(drawn.noise.numpy().T),
    )
    return numpy_link.Draws(h, known, variance + np.zeros(h.shape[:2]), pam_indices, noise / 2**0.5)


def numpy_scores(case, draws):
    """Where the docs leave t open, it is the layer's, which has a law of its own."""
    s = numpy_link.symbols(case, draws.pam_indices)
    if numpy_link.defines_t(case):
        t = numpy_link.search(case, s, draws.known)
    else:
        layer = case.with_options(precision="double").layer()
        t = layer.precode(s, draws.known[:, None], case.no).perturbation.numpy()
    return numpy_link.scores(case, draws, t)


def bits_per_draw(case):
    return numpy_link.user_bits(case).sum() * case.link.get("block_length", 1)


def standard_error(row):
    return np.sqrt(row.expected_errors_sq - row.expected_errors**2 / row.draws) / row.bits


def test_the_strategy_draws_every_feature():
    drawn = [cases.draw_case(str(i)) for i in range(2000)]
    for name, (layer, _) in PRECODERS.items():
        own = [x for x in drawn if x.precoder == name]
        varied = {k for x in own for k, value in x.options.items() if value != defaults(name)[k]}
        assert varied == set(defaults(name)), name
        assert cases.PRECODERS[name][0] == layer
    assert {name for x in drawn for name in x.options} == set(OPTIONS)
    assert {name for x in drawn for name in x.link} | {"num_bits_per_symbol"} == set(SETTINGS)

    case = cases.Case(
        "fse", {}, {"num_users": 2, "num_antennas": 2}, 9, (), "plain", "graph", "", 1
    )
    measured = case.but(measures={name for x in drawn for name in x.measures})
    sums = numpy_scores(measured, numpy_link.draw(case, 1, case.rng()))
    assert set(sums) == {measure.sum for measure in MEASURES.values()} | {
        f"user_{measure.sum}" for measure in MEASURES.values() if measure.per_stream
    }

    public = [getattr(vp, name) for name in vp.__all__]
    layers = {x.__name__ for x in public if inspect.isclass(x) and issubclass(x, keras.Layer)}
    called = {type(call.layer).__name__ for call in flat_calls(case) + ofdm_calls(case)}
    called |= {layer for layer, _ in cases.PRECODERS.values()}
    called.add(type(case.but(precoder="thp", as_function=True).layer()).__name__)
    assert layers - {"Precoder"} == called | {"DownlinkModel", "CodedDownlinkModel"}


@for_cases(quick=12, per_round=60, functions=True)
def test_layers_match_numpy(case, uncompiled):
    s, h = case.inputs(100, untied=numpy_link.defines_t(case))
    found = case.layer().precode(s, h, case.no)
    t, is_whole = found.perturbation.numpy(), ~found.truncated.numpy()
    exact = s.astype(complex), h[:, 0].astype(complex)
    np.testing.assert_array_equal(t, t.round())
    if numpy_link.defines_t(unlimited := case.with_options(max_nodes=None)):
        differs = (t != numpy_link.search(unlimited, *exact)).any(-1) & is_whole
        assert differs.sum() <= (0 if case.is_double else 2)

    sent = numpy_link.transmit(case, *exact, t)
    told = sent.interference + case.options.get("csi_error_variance", 0) * sent.gamma
    assert_close(case, found.x, sent.x, "x")
    assert_close(case, np.reshape(found.gamma, (*s.shape[:2], -1)), sent.gamma, "gamma")
    floor = sent.gamma * case.no * (case.users == 1)  # A lone shaped user has only rounding.
    assert_close(case, found.user_interference.numpy() + floor, told + floor, "interference")

    modulo, tau = numpy_link.has_modulo(case), numpy_link.periods(case)
    noise = np.sqrt(case.no) * reference.complex_normal(case.rng(), *s.shape)
    y = typed(case, reference.received(h, sent.x) + noise)
    receiver = vp.ModuloReceiver(case.bits, modulo=modulo)
    z, no_eff = (
        x.numpy() for x in receiver(y, typed(case, sent.gamma), case.no, typed(case, told))
    )
    scaled = np.sqrt(sent.gamma) * y
    assert_close(case, z, scaled - modulo * tau * np.round(scaled / tau), "z")
    assert_close(case, no_eff, sent.gamma * case.no + told, "no_eff")
    llrs = numpy_link.llrs(case, z.astype(complex), no_eff.astype(float))
    demapped = vp.ModuloDemapper(case.bits, modulo=modulo)(z, no_eff)
    tolerance = 1e-5 if case.is_double else 1e-3
    assert np.max(abs(demapped - llrs) / (1 + abs(llrs).max(-1, keepdims=True))) < tolerance

    if numpy_link.has_prior(case):
        assert_close(case, found.power, sent.power, "power")
        inputs = [typed(case, x) for x in (scaled, no_eff, sent.power)]
        llrs = numpy_link.llrs(case, *(x.astype(np.result_type(x, float)) for x in inputs))
        missed = abs(vp.ShapedDemapper(case.bits)(*inputs) - llrs)
        assert np.max(missed / (1 + abs(llrs).max(-1, keepdims=True))) < 10 * tolerance

    points = numpy_link.symbols(case, numpy_link.draw(case, 100, case.rng()).pam_indices)
    bits = numpy_link.llrs(case, points, np.full(points.shape, 1e-4)) > 0
    np.testing.assert_allclose(vp.QAMMapper(case.bits)(bits.astype("f")), points, atol=1e-6)


@for_cases(quick=8, per_round=30, **PLAIN)
def test_a_sweep_draws_the_fading_of_numpy(case):
    def moments(draws):
        h, error = draws.h.reshape(count, -1), np.mean(abs(draws.known - draws.h) ** 2, -1)
        power, products = np.mean(abs(draws.h) ** 2, -1), h[:, :, None] * h[:, None, ::2].conj()
        gram = abs(draws.h @ draws.h.conj().swapaxes(1, 2)) ** 2
        s = numpy_link.symbols(case, draws.pam_indices)
        values = [h, products, gram, error, error * power, draws.error_variance * power]
        values += [s, abs(s) ** 2, draws.noise, abs(draws.noise) ** 2, s * draws.noise]
        return np.hstack([reference.real(x.reshape(count, -1)) for x in values])

    count = 10_000
    ours, theirs = (
        moments(numpy_link.draw(case, count, case.rng())),
        moments(sweep_draws(case, count)),
    )
    deviation = np.sqrt((ours.var(0) + theirs.var(0)) / count)
    assert np.max(abs(ours.mean(0) - theirs.mean(0)) / (deviation + 1e-7)) < 5.5  # of 1,000 moments


@for_cases(quick=4, per_round=16, quick_xla=1, functions=True, **PLAIN)
def test_a_sweep_counts_what_numpy_does_on_its_draws(case):
    count = 3000 if case.has_ties else 600
    row, said = with_warnings(lambda: case.sweep(count, batch_size=count // 2 + 7))
    if case.options.get("precision") == "single" and any("false floor" in x for x in said):
        pytest.skip("single precision is warned of")
    assert (row.draws, row.bits, row.invalid_vectors) == (count, count * bits_per_draw(case), 0)
    for name, terms in numpy_scores(case, sweep_draws(case, count)).items():
        for column, values in (name, terms), (f"{name}_sq", terms**2):
            slack = 1e-6 * (1 + values.sum())
            if row.precision == "single":  # A decision or two may flip.
                slack += 1e-3 * (1 + values.sum()) + 2 * values.max()
            if case.has_ties:  # Half the draws, at most, then have another t.
                slack += SIGMAS * values.std() * np.sqrt(count)
            assert getattr(row, column) == pytest.approx(values.sum(0), abs=slack), column

    trials = {"counted_ber": row.bits, "bler": count * case.users, "ser": row.vectors * case.users}
    trials |= {"capacity": trials["bler"], "mean_gamma": row.vectors, "mean_nodes": row.vectors}
    for name in {"counted_ber", "bler", *case.measures} - {"rate", "users"}:
        if errors := getattr(row, MEASURES[name].sum):
            assert getattr(row, name) == pytest.approx(errors / trials[name]), name
    if row.bit_errors:
        assert row.ber == pytest.approx(row.expected_errors / row.bits)
    if "rate" in case.measures and row.rate is not None:
        share = max(1 - row.lost_bits / row.bits, 0)
        assert row.rate == pytest.approx(numpy_link.user_bits(case).mean() * share)


def measurable(case):
    """The case at an SNR where errors are common, and how many draws give each BER to 1.5%."""
    case = case.but(snr_db=min(case.snr_db, 36), measures=())
    while True:
        pilot = numpy_scores(case, numpy_link.draw(case, 500, case.rng()))
        spreads = {name: x.std() / x.mean() if x.any() else np.inf for name, x in pilot.items()}
        if spreads["expected_errors"] < 2 and spreads["bit_errors"] < 3:
            return case, {name: max(int((x / 0.015) ** 2), 2000) for name, x in spreads.items()}
        case = case.but(snr_db=case.snr_db - 4)


def assert_same_mean(first, first_error, second, second_error):
    slack = SIGMAS * np.hypot(first_error, second_error)
    assert abs(first - second) <= slack
    assert slack < 0.15 * second, "too few draws to see an error of 20%"


def mean_and_error(values):
    return values.mean(), values.std() / np.sqrt(len(values))


def numpy_ber(case, count):
    rng = np.random.default_rng([case.seed, 1])
    batches = [numpy_link.draw(case, 2000, rng) for _ in range(0, count, 2000)]
    errors = np.concatenate([numpy_scores(case, x)["expected_errors"] for x in batches])
    return mean_and_error(errors / bits_per_draw(case))


def model_errors(case, model, mode, count):
    """Each draw's share of wrong bits."""
    phy.config.seed = case.seed
    ebno_db, size = case.snr_db - 10 * np.log10(model.bits_per_vector), min(count, 2000)

    def run():
        return model(size, ebno_db)

    run = run if mode == "eager" else tf.function(run, jit_compile=mode == "xla")
    return np.concatenate([np.mean(np.not_equal(*run()), (1, 2)) for _ in range(0, count, size)])


@for_cases(quick=1, per_round=5, quick_xla=0, **PLAIN)
def test_the_sweep_and_the_model_have_the_ber_of_numpy(case, monkeypatch):
    if case.users > 2:  # On a CPU, the form for GPUs can take minutes at this size.
        monkeypatch.setenv("VP_SIONNA_FORM", "cpu")
    case, counts = measurable(case)
    expected, row = (
        numpy_ber(case, counts["expected_errors"]),
        case.sweep(counts["expected_errors"]),
    )
    assert_same_mean(row.ber, standard_error(row), *expected)
    model = vp.DownlinkModel(case.layer(), **case.settings())
    assert model.bits_per_vector == numpy_link.user_bits(case).sum()
    errors = model_errors(case, model, case.mode, counts["bit_errors"])
    assert_same_mean(*mean_and_error(errors), *expected)


def written_model(case, with_numpy):
    """The case's link as a user writes it, with NumPy's generator or Sionna's for channels."""
    layer, rng, modulo = case.layer(), case.rng(), numpy_link.has_modulo(case)
    stored = numpy_link.draw(case, 20_000, rng)
    shape = case.link.get("block_length", 1), numpy_link.user_bits(case).sum()
    mapper = vp.QAMMapper(case.bits, precision=case.options.get("precision"))
    receiver, channel = vp.ModuloReceiver(case.bits, modulo=modulo), vp.FlatChannel(seed=1)
    demapper = vp.ModuloDemapper(case.bits, modulo=modulo, hard_out=True)

    def model(batch_size, no):
        if with_numpy:
            picks = rng.integers(len(stored.h), size=batch_size)
        else:
            picks = phy.config.tf_rng.uniform([batch_size], 0, len(stored.h), tf.int32)
        h, known = (tf.gather(typed(case, x), picks)[:, None] for x in (stored.h, stored.known))
        bits = phy.mapping.BinarySource()([batch_size, *shape])
        x, gamma = layer(mapper(bits), known, no)
        return bits, demapper(*receiver(channel(x, h, no), gamma, no))

    return model


@for_cases(quick=2, per_round=8, **PLAIN)
def test_a_model_that_a_user_writes_has_the_ber_of_numpy(case):
    case, counts = measurable(case.with_options(receiver=None))
    with_numpy, count = case.seed % 2 == 1, counts["bit_errors"]
    model = written_model(case, with_numpy)
    budget = {"rel_error": 0, "max_vectors": count, "batch_size": min(count, 4000)}
    results, said = with_warnings(lambda: vp.sweep(model, case.snr_db, progress=False, **budget))
    assert any("the model" in x for x in said) == with_numpy
    (row,) = results.rows
    # The stored channels are a sample too.
    error = (row.ber_high - row.ber_low) / 3.92 * np.sqrt(1 + count / 20_000)
    assert_same_mean(row.ber, error, *numpy_ber(case, counts["expected_errors"]))


def weighted_row(case, draws):
    """Or None for an explicit single precision that the sweep refuses or warns of."""
    is_single = case.options.get("precision") == "single"
    try:
        row, said = with_warnings(lambda: case.sweep(draws))
    except ValueError as error:
        if is_single and 'beyond precision="single"' in str(error):
            return None
        raise
    return None if is_single and any("false floor" in x for x in said) else row


@for_cases(quick=1, per_round=3, quick_xla=0, functions=True, **IMPORTANCE)
def test_importance_sampling_has_the_ber_of_numpy(case):
    case, counts = measurable(case)
    row = weighted_row(case, 40_000) or weighted_row(case.with_options(precision=None), 40_000)
    assert_same_mean(row.ber, standard_error(row), *numpy_ber(case, counts["expected_errors"]))


@for_cases(quick=1, per_round=3, quick_xla=0, **IMPORTANCE)
def test_every_precision_has_the_deep_ber_of_double(case):
    # Rounding shows only where nothing else sets a floor.
    link = {"num_antennas": case.users, "num_users": case.users}
    link["block_length"] = case.link.get("block_length", 1)
    case = case.but(snr_db=60 + case.seed % 31, link=link).with_options(csi_error_variance=None)
    double = weighted_row(case.with_options(precision="double"), 20_000)
    assert double.invalid_vectors == 0
    for precision in None, "single":
        if row := weighted_row(case.with_options(precision=precision), 20_000):
            slack = SIGMAS * np.hypot(standard_error(row), standard_error(double))
            assert row.invalid_vectors == 0
            assert abs(row.expected_errors - double.expected_errors) / row.bits <= slack


def test_the_default_precision_has_the_deep_ber_of_zero_forcing():
    link = {"num_users": 4, "num_antennas": 4}
    row = cases.Case("zf", {}, link, 80, (), "importance", "graph", "cpu", 1).sweep(20_000)
    assert_same_mean(row.ber, standard_error(row), 4 / (2 * 1e8), 0)  # U / (2 SNR)


@for_cases(quick=2, per_round=12)
def test_cooperating_antennas_are_no_worse_than_the_same_apart(case):
    if case.users == 1:
        per_user = {name: None for name, x in case.options.items() if isinstance(x, tuple)}
        case = case.with_options(**per_user).but(link={"num_users": 4, "num_antennas": 4})
    case, grids = case.with_options(normalization="block"), 24
    snrs_db = 3 * np.max(case.bits) + np.array([2, 10, 18])
    link, no = Ofdm(case, 3 * grids, steps=8), typed(case, np.repeat(10 ** (-snrs_db / 10), grids))
    sent, _ = link.to_one_terminal(no)

    def errors(terminals):
        z, _ = link.receiver(terminals)(link.heard(sent, no, terminals), no)
        return link.errors(z).reshape(3, grids)

    apart = errors(case.users)
    for terminals in (n for n in (1, 2) if n < case.users and case.users % n == 0):
        excess = errors(terminals) - apart
        slack = SIGMAS * np.sqrt(grids) * excess.std(1) + 0.05 * apart.sum(1) + 5
        assert np.all(excess.sum(1) <= slack), (terminals, excess.sum(1), apart.sum(1))
        # A few grids can carry a loss, and then widen the slack with it.
        assert np.all(excess.sum(1) <= 0.5 * apart.sum(1) + 50), (excess.sum(1), apart.sum(1))


@for_cases(quick=2, per_round=12)
def test_offsets_that_the_pilots_resolve_at_most_double_the_errors(case):
    case, grids = case.with_options(normalization="block"), 24
    pilot_symbols = [(3,), (2, 11), (0, 13), (2, 7, 11)][case.seed % 4]
    snrs_db = 3 * np.max(case.bits) + np.array([2, 10, 18])
    link = Ofdm(case, 3 * grids, steps=14, pilot_symbols=pilot_symbols)
    no = typed(case, np.repeat(10 ** (-snrs_db / 10), grids))
    still = link.heard(link.transmitter(link.x, link.h, no)[0], no, link.terminals)
    receiver = link.receiver(link.terminals)

    def errors(y):
        return link.errors(receiver(y, no)[0]).reshape(3, grids)

    with_offsets, without = errors(link.with_offsets(still)).sum(1), errors(still).sum(1)
    assert np.all(with_offsets <= 2 * without + 20), (with_offsets, without)


def still_links(case, grids):
    """Grids at three SNRs, with any pattern in which streams share their pilots' elements."""
    pattern = pilot_patterns.SHARED[case.seed % len(pilot_patterns.SHARED)]
    case = case.with_options(normalization="block")
    link = Ofdm(case, 3 * grids, steps=14, pilot_symbols=(2, 3), pattern=pattern)
    snrs_db = 3 * np.max(case.bits) + np.array([2, 10, 18])
    return link, typed(case, np.repeat(10 ** (-snrs_db / 10), grids))


@for_cases(quick=3, per_round=14)
def test_shared_pilots_serve_as_well_as_with_least_squares(case):
    link, no = still_links(case, grids=24)
    y = link.heard(link.transmitter(link.x, link.h, no)[0], no, case.users)
    by_least_squares = pilot_patterns.least_squares(y[:, :, 0], link.grid)[:, None]
    ours, theirs = (
        link.errors(z).reshape(3, -1)
        for z in (link.receiver(case.users)(y, no)[0], by_least_squares)
    )
    # One grid may hold all errors of an SNR, so the worst counts only in the sum over the SNRs.
    excess = ours - theirs
    assert np.all(excess.sum(1) - excess.max(1) <= 0.1 * theirs.sum(1) + 20), (ours, theirs)
    assert excess.sum() <= 0.1 * theirs.sum() + 20, (ours, theirs)


@for_cases(quick=1, per_round=8)
def test_a_phase_on_each_subband_adds_no_errors(case):
    link, no = still_links(case, grids=24)
    still = link.heard(link.transmitter(link.x, link.h, no)[0], no, case.users)
    phases = case.rng().uniform(-np.pi, np.pi, (*still.shape[:3], 1, 2)).repeat(6, -1)
    turned = typed(case, still * np.exp(1j * phases))
    receiver = link.receiver(case.users, subband_size=6)
    with_phases, without = (
        link.errors(receiver(y, no)[0]).reshape(3, -1).sum(1) for y in (turned, still)
    )
    assert np.all(with_phases <= 1.1 * without + 20), (with_phases, without)


def assert_only_spoilt(case, outputs, clean_outputs, bad):
    for found, clean in zip(outputs, clean_outputs, strict=True):
        assert np.isnan(np.asarray(found)[bad]).reshape(len(bad), -1).all()
        assert_close(case, *(np.delete(x, bad, 0) for x in (found, clean)), "the other draws")


@for_cases(quick=3, per_round=16, functions=True)
def test_a_bad_draw_spoils_only_itself(case, uncompiled):
    (s, h), modulo = case.inputs(30, untied=True), numpy_link.has_modulo(case)

    def run():
        x, gamma, interference = case.layer()(s, h, case.no, return_interference=True)
        y = vp.FlatChannel(seed=1)(x, h, case.no)
        z, no_eff = vp.ModuloReceiver(case.bits, modulo=modulo)(y, gamma, case.no, interference)
        return x, gamma, z, no_eff, vp.ModuloDemapper(case.bits, modulo=modulo)(z, no_eff)

    clean = run()
    h[0, 0, -1, 0], h[3, 0, 0, -1], h[4], s[7, :, 0], s[29, :, -1] = (
        np.nan,
        np.inf,
        0,
        np.nan,
        np.inf,
    )
    assert_only_spoilt(case, run(), clean, [0, 3, 4, 7, 29])


@for_cases(quick=2, per_round=10, functions=True)
def test_a_bad_grid_spoils_only_itself(case, uncompiled):
    link = Ofdm(case, 12, untied=True)

    def run(last_heard):
        sent, gamma = link.transmitter(link.x, link.h, case.no)
        y = link.heard(sent, case.no, link.terminals)
        y[-1, 0, 0, case.seed % 4, 5] *= last_heard
        return link.receiver(link.terminals)(y, case.no, *link.side_information(gamma))

    clean = run(1)
    link.h[0, 0, ..., 0, 0, 3], link.h[2, -1, ..., 0, 0, 7] = np.nan, np.inf
    link.h[4], link.h[5, -1] = 0, 0
    assert_only_spoilt(case, run(np.nan), clean, [0, 2, 4, 5, 11])


def assert_same_when_traced(case, calls, monkeypatch):
    forms = ["cpu"] + ["gpu"] * (case.users <= 2)  # Larger, it can take a minute on a CPU.
    for form in [None] + forms * (case.mode == "xla"):
        monkeypatch.setenv("VP_SIONNA_FORM", form or "")
        for call in calls:
            traced = tf.function(lambda *x, layer=call.layer: layer(*x), jit_compile=bool(form))
            assert_same_result(case, call, traced)


@for_cases(quick=1, per_round=4, quick_xla=0)
def test_flat_layers_are_the_same_when_traced(case, monkeypatch):
    assert_same_when_traced(case, flat_calls(case), monkeypatch)


@for_cases(quick=1, per_round=2, quick_xla=0)
def test_ofdm_layers_are_the_same_when_traced(case, monkeypatch):
    assert_same_when_traced(case, ofdm_calls(case), monkeypatch)


@for_cases(quick=0, per_round=1, **PLAIN)
def test_the_coded_model_is_the_same_when_traced(case):
    case = case.with_options(num_bits_per_symbol=int(np.min(case.bits)), max_nodes=None)
    case = case.but(snr_db=3 * case.bits - 6)  # where many codewords fail
    model = vp.CodedDownlinkModel(case.layer(), k=120, n=240, **case.settings())
    eager, traced = (model_errors(case, model, mode, 600) for mode in ("eager", case.mode))
    (first, first_error), (second, second_error) = map(mean_and_error, (eager, traced))
    assert abs(first - second) <= SIGMAS * np.hypot(first_error, second_error)


def layer_result(case, s, h):
    sent = case.layer().precode(s, h, case.no)
    return {name: np.asarray(x) for name, x in sent._asdict().items()}


def differ(first, second):
    pairs = [(np.atleast_1d(first[name]), np.atleast_1d(second[name])) for name in first]
    return any(
        a.shape != b.shape or (a.size and distances(1.0 * a, 1.0 * b).max() > 1e-8)
        for a, b in pairs
    )


def is_warned_of(name, said):
    return any(name in x and "has no effect" in x for x in said)


def must_matter(case):
    """All but `mode`, the precision, and bounds on t or the nodes, which need not be reached."""
    exempt = {"mode", "precision", "max_nodes"}
    exempt |= {"num_candidates"} if case.precoder in ("thp", "se") else set()
    exempt |= {"num_bits_per_symbol"} if np.max(case.bits) == 2 else set()  # the default, as a list
    exempt |= {"normalization"} if "receiver" in case.options else set()  # It is required.
    own = defaults(case.precoder)
    own = own | {"num_survivors": case.options.get("num_candidates", own.get("num_candidates"))}
    return [name for name, x in case.options.items() if name not in exempt and x != own[name]]


@for_cases(quick=3, per_round=24)
def test_an_option_changes_a_layer_or_is_warned_of(case):
    case = case.with_options(precision="double").but(snr_db=min(case.snr_db, 20))
    s, h = case.inputs(300)
    result, said = with_warnings(lambda: layer_result(case, s, h))
    # What only a link makes idle is for a sweep to warn of.
    idle = [
        name
        for name in must_matter(case)
        if name not in SETTINGS  # The QAM is that of the data, which a sweep draws.
        and not is_warned_of(name, said)
        and not differ(result, layer_result(case.with_options(**{name: None}), s, h))
    ]
    said = with_warnings(lambda: case.but(mode="graph").sweep(10))[1] if idle else []
    assert [name for name in idle if not is_warned_of(name, said)] == []


@for_cases(quick=1, per_round=6, **PLAIN)
def test_a_setting_changes_a_sweep_or_is_warned_of(case):
    case = case.with_options(precision="double").but(snr_db=min(case.snr_db, 15), mode="graph")
    case = case.but(measures=("rate",))
    # Those of the search may change only its node count, which a layer's result has.
    options = set(must_matter(case)) & set(defaults()) - {"ordering", "reduction"}
    settings = set(case.link) - {"num_users"}
    settings -= {"num_antennas"} if case.link["num_antennas"] == case.users else set()
    settings -= set() if any(case.link.get("path_loss_db", ())) else {"path_loss_db"}
    settings -= {"zeta_db"} if "csi_per_user" in case.link else set()
    settings -= {"block_length"} if "normalization" in case.options else set()
    row, said = with_warnings(lambda: case.sweep(300))
    names = [name for name in sorted(options | settings) if not is_warned_of(name, said)]
    for name in case.rng().permutation(names)[:3].tolist():
        link = {"num_antennas": case.users} | {k: x for k, x in case.link.items() if k != name}
        without = case.with_options(**{name: None}).but(link=link).sweep(300)
        assert differ(row.tally._asdict(), without.tally._asdict()), name
