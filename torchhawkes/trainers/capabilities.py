"""What a model and a penalty ask of a trainer. Each trainer declares which of these it serves."""

import enum

from torchhawkes.core.parameters import Role, fitted
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes


class Feature(enum.Flag):
    """One thing about a fit that decides whether a trainer can do it. ``|`` joins them.

    A trainer declares those that it ``serves``. `fit` then refuses it for a model with any other,
    and names a trainer that will do.

    Example:
        >>> th.trainers.Feature.PENALTIES in th.trainers.Proximal.serves
        True
    """

    NONE = 0
    LINK = enum.auto()  # one that cuts the intensity off at zero
    IMPACT = enum.auto()
    SPACE = enum.auto()
    SURFACE = enum.auto()  # an RKHS of marks or of space, which is neither of those two
    CHANGING = enum.auto()  # a baseline with several levels
    OWN_RATES = enum.auto()  # rates that are computed or held, so that a trainer cannot set them
    OWN_WEIGHTS = enum.auto()  # likewise
    DECAY = enum.auto()  # these four are parameters to learn
    SHAPE = enum.auto()
    ONSET = enum.auto()
    MODULE = enum.auto()
    L1 = enum.auto()
    L2 = enum.auto()
    GROUP = enum.auto()
    NUCLEAR = enum.auto()
    # These ask nothing by themselves, but a trainer may need them or have them in its conflicts.
    NETWORK = enum.auto()
    COMMUNITIES = enum.auto()
    PER_PAIR = enum.auto()
    EXPONENTIALS = enum.auto()
    BINS = enum.auto()
    HATS = enum.auto()
    BACKGROUND = enum.auto()  # a density in space to alternate with the parameters. It is a demand.
    ROOTS = enum.auto()  # events that are given, in place of a baseline. It is a demand too,
    VARYING = enum.auto()  # and so are weights that vary with time or with a state.
    NONLINEAR = enum.auto()  # a smooth link, a hidden level, recovery or detection. A demand.
    SIGNED = enum.auto()  # weights that may be negative

    SMOOTH_PENALTIES = L1 | L2
    PENALTIES = SMOOTH_PENALTIES | GROUP | NUCLEAR
    LINEAR = IMPACT | SPACE | CHANGING | OWN_RATES | OWN_WEIGHTS
    GRADIENTS = LINEAR | LINK | NONLINEAR | DECAY | SHAPE | ONSET | MODULE  # all that has a loss
    DEMANDS = GRADIENTS | SURFACE | PENALTIES | BACKGROUND | ROOTS | VARYING


_LEARNING = {
    Role.DECAY: Feature.DECAY,
    Role.SHAPE: Feature.SHAPE,
    Role.EFFECT: Feature.SHAPE,
    Role.ONSET: Feature.ONSET,
    Role.MODULE: Feature.MODULE,
}
NEEDS = {
    Feature.COMMUNITIES: "communities, as in adjacency=th.adjacency.Community(groups)",
    Feature.EXPONENTIALS: "shared exponentials with learn=False",
    Feature.BINS: "a Histogram kernel",
    Feature.HATS: "kernel=th.kernels.RKHS(window)",
}
# A penalty is a function of one set of weights.
UNPENALISED = tuple(Feature.VARYING | norm for norm in Feature.PENALTIES)
HOLDABLE = Feature.DECAY | Feature.SHAPE | Feature.ONSET | Feature.BACKGROUND


def features(model: Hawkes, penalty: Penalty) -> dict[Feature, str]:
    """Those that this fit has, each with the words that follow "cannot" in a refusal."""
    kernel = model.kernel
    baseline = model.baseline
    adjacency = model.adjacency
    surface = model.surface
    rates, weights = (x.is_direct and x.quantity.raw.requires_grad for x in (baseline, adjacency))
    others = model.nonlinear_parts()[model.link == "relu" :]  # of which a link comes first
    table = {
        Feature.SURFACE: (surface, "learn an RKHS of marks or of space"),
        Feature.LINK: (model.link == "relu", "fit a model with a link"),
        Feature.NONLINEAR: (others, f"fit a model with {others and others[0]}"),
        Feature.SIGNED: (model.link, "fit a model with a link"),
        Feature.IMPACT: (model.impact and not surface, "fit a model with this impact="),
        Feature.SPACE: (model.space and not surface, "fit a model with this space="),
        Feature.BACKGROUND: (
            model.space and model.space.landscape.learn,
            "learn a Smoothed background",
        ),
        Feature.ROOTS: (baseline.has_roots, "fit a model with no baseline"),
        Feature.VARYING: (adjacency.varies_by, f"fit weights that vary by {adjacency.varies_by}"),
        Feature.CHANGING: (not baseline.is_steady, "fit a baseline that changes"),
        Feature.NETWORK: (adjacency.offers("terms"), f"fit a {adjacency.family} adjacency"),
        Feature.OWN_RATES: (not rates, "set rates that are held, or computed as by a module"),
        Feature.OWN_WEIGHTS: (
            not (weights or adjacency.varies_by),
            "set weights that are sparse, held, or computed as by a module",
        ),
        Feature.COMMUNITIES: (adjacency.offers("labels"), ""),
        Feature.PER_PAIR: (kernel.per_pair, "have shapes per pair"),
        Feature.EXPONENTIALS: (kernel.offers("decays") and not kernel.per_pair, ""),
        Feature.BINS: (kernel.basis == "bins", ""),
        Feature.HATS: (kernel.basis == "hats", ""),
    }
    found = {feature: words for feature, (holds, words) in table.items() if holds}
    for name, part in fitted(model).items():
        if part.role in _LEARNING:
            found.setdefault(_LEARNING[part.role], f"learn {name}")
    norms = (
        feature for feature in Feature.PENALTIES if getattr(penalty, str(feature.name).lower())
    )
    return found | {feature: f"take the penalty {feature.name}" for feature in norms}
