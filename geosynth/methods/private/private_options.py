"""The options that `--epsilon` refuses, each with its reason."""

from geosynth.errors import InputError
from geosynth.settings import Settings

_LOOKS = "a ceiling looks at the records, and then changes or withholds the release. Lower --epsilon instead"
_OF_ANOTHER_MODEL = "it belongs to a model that is fitted to the records themselves"
_ONE_REGION = "a private fit has one region, whatever the size of the file"
REFUSED = {
    "synthesize": "a partial synthesis releases real values",
    **dict.fromkeys(("max_type_s", "max_type_a", "max_membership"), _LOOKS),
    "drop_rule": "no rule is looked for",
    "min_count": "the noise decides which labels are common enough. State the labels with --labels",
    **dict.fromkeys(
        ("method", "family", "independent_groups", "knots", "spatial_range", "smoothness"), _OF_ANOTHER_MODEL
    ),
    **dict.fromkeys(("regions", "region_size", "scheduler"), _ONE_REGION),
}


def check_private(settings: Settings) -> None:
    for name, reason in REFUSED.items():
        value, default = getattr(settings, name), getattr(Settings(), name)
        if value is not None if default is None else value != default:
            raise InputError(
                f"--{name.replace('_', '-')} cannot go with --epsilon: {reason}. Drop one of them."
            )
    if settings.area is None and settings.addresses is None and settings.streets is None:
        raise InputError(
            "With --epsilon, the study area must not be drawn around the records. "
            "Give a public --area, --addresses or --streets."
        )
