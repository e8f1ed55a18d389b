"""Which keys a query sees: against the rules as the manual words them, on every back end."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.ops.attention_cases import (
    Case,
    OnCpu,
    check_gsm,
    check_hawkes,
    check_lag_bias,
    lively_kernel,
    pack,
)
from tppkernels.ops.runtime import native
from tppkernels.ops.timeline import layout_cpu


def no_bias(lags):
    return torch.zeros(1, 1, len(lags))


def seen_keys(times, backend, **options):
    """[Lq, Lk] of one row, read off an attention whose values are the keys' positions."""
    keys = times.shape[1]
    queries = options.get("query_times", times).shape[1]
    q, k = torch.zeros(1, 1, queries, 1), torch.zeros(1, 1, keys, 1)
    v = torch.eye(keys)[None, None]
    out = tk.lag_bias_attention(q, k, v, times, None, no_bias, backend=backend, **options)
    return (out[0, 0] > 0).tolist()


def both_layouts(call):
    """The result or the message, with the compiled layout and then with PyTorch's."""
    outcomes = []
    for can_take in (layout_cpu.can_take, lambda events: False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(layout_cpu, "can_take", can_take)
            try:
                outcomes.append(call())
            except ValueError as error:
                outcomes.append(str(error))
    return outcomes


# Tenths, whose differences round both ways: 0.3 - 0.1 <= 0.2, but 0.8 - 0.6 > 0.2.
TENTHS = st.integers(0, 12).map(lambda n: n / 10)
MASKS = st.fixed_dictionaries(
    {
        "causal": st.booleans(),
        "window": st.none() | st.integers(1, 5),
        "max_lag": st.none() | TENTHS,
    }
)


def is_near(mask, places_away, lag):
    in_window = mask["window"] is None or abs(places_away) < mask["window"]
    return in_window and (mask["max_lag"] is None or abs(lag) <= mask["max_lag"])


@settings(max_examples=150)
@given(
    st.lists(st.lists(TENTHS, max_size=6).map(sorted), min_size=1, max_size=3).filter(any), MASKS
)
def test_self_attention_sees_what_the_rules_say(sequences, mask):
    events = [(n, time) for n, sequence in enumerate(sequences) for time in sequence]
    expected = [
        [
            n == m and (j <= i or not mask["causal"]) and is_near(mask, i - j, now - time)
            for j, (m, time) in enumerate(events)
        ]
        for i, (n, now) in enumerate(events)
    ]
    times = torch.tensor([[time for _, time in events]], dtype=torch.float64)
    offsets = torch.tensor([0, *itertools.accumulate(map(len, sequences))])
    for backend in ("cpu", "reference"):
        found = both_layouts(lambda: seen_keys(times, backend, offsets=offsets, **mask))  # noqa: B023
        assert found == [expected, expected]


@settings(max_examples=150)
@given(
    st.lists(TENTHS, min_size=1, max_size=8).map(sorted),
    st.lists(TENTHS, min_size=1, max_size=4),
    MASKS,
)
def test_other_queries_count_their_window_from_the_last_key_before_them(keys, queries, mask):
    def sees(now, j):
        place = sum(time <= now for time in keys) - 1
        return (j <= place or not mask["causal"]) and is_near(mask, place - j, now - keys[j])

    expected = [[sees(now, j) for j in range(len(keys))] for now in queries]
    times, at = (torch.tensor([x], dtype=torch.float64) for x in (keys, queries))
    found = both_layouts(lambda: seen_keys(times, "cpu", query_times=at, **mask))
    assert found == [expected, expected]


EVENTS = st.lists(st.tuples(TENTHS, TENTHS, st.booleans()), max_size=6).map(sorted)


@settings(max_examples=150)
@given(st.lists(EVENTS, min_size=1, max_size=3).filter(any), MASKS, st.booleans())
def test_padding_is_skipped_and_next_times_move_only_the_lags(sequences, mask, asks_later):
    asks_later &= mask["causal"]
    events = [(n, *event) for n, sequence in enumerate(sequences) for event in sequence]
    places = list(itertools.accumulate(not is_padding for *_, is_padding in events))

    def sees(i, j):
        n, now, wait, is_blind = events[i]
        m, time, _, is_padding = events[j]
        now += wait * asks_later
        is_allowed = n == m and not (is_blind or is_padding) and (j <= i or not mask["causal"])
        return is_allowed and is_near(mask, places[i] - places[j], now - time)

    expected = [[sees(i, j) for j in range(len(events))] for i in range(len(events))]
    _, times, waits, is_padding = torch.tensor(events, dtype=torch.float64).T[:, None]
    is_padding = is_padding.bool()
    times = times.masked_fill(is_padding, math.nan)
    options = {"key_padding_mask": is_padding, "next_times": times + waits if asks_later else None}
    if len(sequences) > 1:
        options["offsets"] = torch.tensor([0, *itertools.accumulate(map(len, sequences))])
    assert both_layouts(lambda: seen_keys(times, "cpu", **options, **mask)) == [expected, expected]


ODD_TIMES = st.lists(st.sampled_from([0, 1, 1, 2, 5, math.nan, math.inf]), min_size=3, max_size=3)
COUNTS = st.lists(st.integers(-1, 3), min_size=3, max_size=3)


@settings(max_examples=300)
@given(
    ODD_TIMES.map(sorted) | ODD_TIMES,
    st.fixed_dictionaries(
        {},
        optional={
            "lengths": st.integers(-1, 4),
            "query_times": ODD_TIMES,
            "query_lengths": st.integers(-1, 4),
            "visible": COUNTS,
        },
    ),
    MASKS,
)
def test_both_layouts_treat_odd_values_alike(times, parts, mask):
    options = {name: torch.tensor([x]) for name, x in parts.items()} | mask
    compiled, plain = both_layouts(lambda: seen_keys(torch.tensor([times]), "cpu", **options))
    assert compiled == plain


@st.composite
def mixed_cases(draw):
    key_heads = draw(st.integers(1, 2))
    case = Case(
        length=draw(st.integers(2, 220)),
        dim=draw(st.integers(1, 24)),
        heads=key_heads * draw(st.integers(1, 3)),
        key_heads=key_heads,
        causal=draw(st.booleans()),
        window=draw(st.none() | st.integers(1, 130)),
        max_lag=draw(st.none() | st.floats(0, 90)),
        dropout_p=draw(st.sampled_from([0, 0.25])),
        floor=0.05,  # with few pairs, terms of size 1 may cancel, and float32 rounds each
    )
    if draw(st.booleans()):
        case.batch = 1
        case.packed = draw(st.integers(1, 12))
    else:
        case.ragged = draw(st.booleans())
        case.queries = draw(st.none() | st.just(1) | st.integers(2, 80))
        case.visible = draw(st.booleans())
    case.masked = not case.visible and draw(st.booleans())
    case.next_times = case.causal and case.queries is None and draw(st.booleans())
    case.periods = draw(st.sampled_from([(), (1,), (0.4, 7)]))
    if case.causal or case.visible or case.queries is None:
        case.distances = draw(st.none() | st.integers(1, 60).map(lambda radius: 2 * radius + 1))
    return case


CHECKS = {
    "hawkes": lambda case, backend="cpu": check_hawkes(case, backend),
    "three-kernels": lambda case, backend="cpu": check_hawkes(case, backend, kernels=3),
    "gsm-product": lambda case, backend="cpu": check_gsm(case, backend, "product", tolerance=2e-4),
    "gsm-bias": lambda case, backend="cpu": check_gsm(case, backend, "bias", tolerance=2e-4),
    "softmax": lambda case, backend="cpu": check_lag_bias(case, backend, "softmax"),
    "silu": lambda case, backend="cpu": check_lag_bias(case, backend, "silu"),
}


@pytest.mark.parametrize("name", CHECKS)
@settings(max_examples=40)
@given(case=mixed_cases())
def test_any_mix_of_keywords_matches_the_reference(name, case):
    torch.manual_seed(case.length)
    CHECKS[name](case)


@pytest.mark.parametrize("name", CHECKS)
def test_threads_share_a_long_window(name):
    ways = [OnCpu(threads=count) for count in (2, 3, 7)]
    CHECKS[name](Case(500, dim=8, batch=1, window=70, key_heads=1), ways)


def test_packing_equals_one_call_for_each_sequence():
    q, k, v = torch.randn(3, 1, 2, 90, 8)
    times, offsets = pack(event_times(1, 90), 5)
    types, phi = torch.randint(3, (1, 90)), lively_kernel(3, 2)
    packed = tk.hawkes_attention(q, k, v, times, types, phi, offsets=offsets)
    for start, stop in itertools.pairwise(offsets.tolist()):
        heads = (x[:, :, start:stop] for x in (q, k, v))
        alone = tk.hawkes_attention(*heads, times[:, start:stop], types[:, start:stop], phi)
        assert_near(packed[:, :, start:stop], alone, 5e-5)


def test_a_table_need_only_reach_across_the_window():
    q, times = torch.randn(1, 1, 50, 4), torch.arange(50.0)[None]
    table = tk.tabulate(tk.LagKernel(1, 1), max_lag=4)
    assert tk.hawkes_attention(q, q, q, times, None, table, window=5).isfinite().all()
    with pytest.raises(ValueError, match="times span 5, past the largest lag 4"):
        tk.hawkes_attention(q, q, q, times, None, table, window=6)


@pytest.mark.parametrize(
    ("offsets", "others", "message"),
    [
        ([1, 6], {}, r"offsets must start at 0.*offsets\[0\] is 1"),
        ([0, 5], {}, r"end at the number of events, 6, but offsets\[1\] is 5"),
        ([0, 9, 6], {}, r"offsets\[2\] is 6"),
        ([0, -1, 6], {}, r"offsets\[1\] is -1"),
        ([0], {}, r"offsets\[0\] is 0"),
        ([0.0, 6.0], {}, "offsets must be a dense integer"),
        ([[0, 6]], {}, r"offsets must have shape \[S \+ 1\]"),
        ([0, 2, 6], {}, r"must not decrease along a sequence, but times\[0, 3\] is 0"),
        ([0, 3, 6], {"lengths": torch.tensor([6])}, "offsets and lengths"),
        ([0, 3, 6], {"query_times": torch.zeros(1, 6)}, "offsets serves self-attention"),
    ],
)
def test_bad_offsets_are_named(offsets, others, message, monkeypatch):
    if "times" not in message and not others:
        monkeypatch.setattr(native, "cpu", None)  # they never reach C++
    times = torch.tensor([[0.0, 1, 2, 0, 1, 2]])
    for can_take in (layout_cpu.can_take, lambda events: False):
        monkeypatch.setattr(layout_cpu, "can_take", can_take)
        with pytest.raises((ValueError, TypeError), match=message):
            seen_keys(times, "cpu", offsets=torch.tensor(offsets), **others)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [9, 0, 2, 1]}, r"must not decrease along a sequence, but times\[0, 3\] is 1"),
        ({"times": [0, 0, math.nan, 1]}, r"times\[0, 2\] is nan"),
        ({"key_padding_mask": [1, 0, 0, 0]}, "key_padding_mask must be a dense bool or floating"),
        (
            {"key_padding_mask": [1.0, 0, 0, 0]},
            r"-inf at padding, but key_padding_mask\[0, 0\] is 1",
        ),
        ({"key_padding_mask": [True]}, r"key_padding_mask must have shape \[B=1, L=4\]"),
        ({"next_times": [0, 1, 2, 0]}, r"not before `times`.*next_times\[0, 3\] is 0"),
        ({"next_times": [0, 1, math.inf, 3]}, r"next_times\[0, 2\] is inf"),
        ({"next_times": [1, 2, 3]}, "next_times must have shape"),
        ({"next_times": [0, 1, 2, 3], "causal": False}, "next_times needs causal=True"),
        ({"next_times": [0, 1, 2, 3], "query_times": [0, 1, 2, 3]}, "exclude each other"),
    ],
)
def test_an_error_names_the_place_as_it_was_given(options, message):
    options = {"times": [9, 0, 1, 2], "key_padding_mask": [True, False, False, False]} | options
    options = {name: torch.tensor([x]) if isinstance(x, list) else x for name, x in options.items()}
    with pytest.raises((ValueError, TypeError), match=message):
        seen_keys(backend="cpu", **options)
