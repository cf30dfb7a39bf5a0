"""From the tree of a model of one version to that of the next."""

from collections.abc import Callable, Mapping
from typing import Any


def _with_fields(node: Any, added: Mapping[str, Mapping[str, Any]]) -> Any:
    """The tree, with more fields in the records of some types."""
    if isinstance(node, list):
        return [_with_fields(item, added) for item in node]
    if not isinstance(node, dict) or "type" not in node:
        return node
    fields = {name: _with_fields(value, added) for name, value in node["fields"].items()}
    return {"type": node["type"], "fields": {**fields, **added.get(node["type"], {})}}


def _to_version_2(content: Any) -> Any:
    """Version 2 added times, rules, streets and privacy, and names the method. Older periods stay steps."""
    no_rules = {"type": "RuleBook", "fields": {"derived": [], "constraints": [], "leanings": []}}
    no_times = {
        "type": "Timeline",
        "fields": {"links": [], "main_is_real": False, "calendar": None, "clocks": []},
    }
    no_privacy = {"epsilon": 0.0, "delta": 0.0, "person_cap": 0}
    is_paper = content["fields"]["process"]["fields"]["specification"]["fields"].pop("paper")
    method = {"method": {False: "default", True: "paper"}[is_paper]}
    added: dict[str, dict[str, Any]] = {
        "Specification": {**method, "rules": no_rules, "on_streets": False, "sources": [], **no_privacy},
        "MarkSpecification": {"time": "", "step": 0, "first_days": []},
        "Outline": {"rules": no_rules, "timeline": no_times},
        "Ground": {"geography": []},
        "Region": {"dates": None, "hours": []},
    }
    return _with_fields(content, added)


def _to_version_3(content: Any) -> Any:
    """Version 3 added the codes of dates, and where a guarantee starts. Older ones had no strict reader."""
    added: dict[str, dict[str, Any]] = {
        "Categorical": {"codes_of": ""},
        "Note": {"danger": ""},
        "Guarantee": {"strict": False},
        "MeasuredMarks": {"strict": False},
    }
    return _with_fields(content, added)


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _to_version_2, 2: _to_version_3}
