"""Programs that import the event models by the paths of version 0.1 keep working."""

import importlib

import pytest

RELEASED = {
    "attnhp": "AttNHPSettings Memory Layer AttentiveLaw AttNHP",
    "base": "EventSettings TransformerSettings Prediction Step of_type EventModel IntensityModel",
    "cdiff": "CDiffSettings Denoiser CDiff",
    "hawkes": "HawkesSettings Hawkes",
    "hawkes_attention": "HawkesAttentionSettings EventGSMAttention HawkesAttentionModel",
    "iftpp": "IFTPPSettings IFTPP",
    "kairos": "KairosSettings Kairos",
    "laws.base": "log_softplus Law",
    "laws.families": "FamilyLaw SoftplusLaw SoftplusLinearLaw SoftplusDecayLaw ExpLinearLaw ExpDecayLaw",
    "laws.grid": "GridLaw",
    "laws.mixture": "LogNormalMixture",
    "laws.readout": "ReadoutLaw",
    "laws.steps": "exposure step_masses piece_of blur draw_types StepsLaw",
    "laws.windows": "WindowsLaw",
    "metp": "METPSettings Outside METP",
    "nhp": "NHPSettings faded Faded CellIntensity CellLaw NHP",
    "parts.cycles": "Window CycleStatistics find_windows Cycles",
    "parts.diffusion": "BoxCox cosine_schedule noisy_gaps noisy_types type_posterior pick",
    "parts.embedding": "type_embedding FeatureEmbedding EventEmbedding",
    "parts.grid": "GridStatistics measure",
    "parts.heads": "type_shares start_at inverse_softplus StepsHead LinearHead AttentionHead",
    "parts.lags": "spectrum geometric_prior symmetric_kl Summary LagExpert Mixture",
    "parts.tokens": "GapTokenizer truncated",
    "rmtpp": "RMTPPSettings RMTPP",
    "sahp": "SAHP",
    "scope": "Scope Whole Branches",
    "thp": "THP",
    "trivial": "ConstantRates constant markov",
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_has_its_classes_and_functions(path):
    module = importlib.import_module(f"python_models.events.{path}")
    assert [name for name in RELEASED[path].split() if not hasattr(module, name)] == []


def test_an_old_path_gives_the_same_module():
    from python_models.events.metp import lags as new
    from python_models.events.parts import lags as old

    assert old is new
