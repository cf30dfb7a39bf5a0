"""From the tree of a model of one version to that of the next."""

from collections.abc import Callable
from typing import Any


def _to_version_2(node: Any) -> Any:
    """Version 2 added times, rules, streets and privacy, and names the method. Older periods stay steps."""
    if isinstance(node, list):
        return [_to_version_2(item) for item in node]
    if not isinstance(node, dict) or "type" not in node:
        return node
    no_rules = {"type": "RuleBook", "fields": {"derived": [], "constraints": [], "leanings": []}}
    no_times = {
        "type": "Timeline",
        "fields": {"links": [], "main_is_real": False, "calendar": None, "clocks": []},
    }
    no_privacy = {"epsilon": 0.0, "delta": 0.0, "person_cap": 0}
    added: dict[str, dict[str, Any]] = {
        "Specification": {"rules": no_rules, "on_streets": False, "sources": [], **no_privacy},
        "MarkSpecification": {"time": "", "step": 0, "first_days": []},
        "Outline": {"rules": no_rules, "timeline": no_times},
        "Ground": {"geography": []},
        "Region": {"dates": None, "hours": []},
    }
    fields = {name: _to_version_2(value) for name, value in node["fields"].items()}
    if node["type"] == "Specification":
        fields["method"] = {False: "default", True: "paper"}[fields.pop("paper")]
    return {"type": node["type"], "fields": fields | added.get(node["type"], {})}


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _to_version_2}
