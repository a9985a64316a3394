"""The scorer of a cross-validation, and the metadata that it and the splitter get.

scikit-learn has no public way to look into a scorer. All use of its private attributes is here.
"""

import copy
import inspect
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)


class Metadata(NamedTuple):
    """Which of `fit`'s keywords are not for training, and those of the splitter and the scorer."""

    declined: set[str]
    groups: Any
    split: dict[str, Any]
    score: dict[str, Any]

    def of_rows(self, rows: np.ndarray, total: int) -> dict[str, Any]:
        """The scorer's keywords for some of the `total` rows."""
        return {
            name: _safe_indexing(x, rows) if np.shape(x)[:1] == (total,) else x
            for name, x in self.score.items()
        }


def router(search: Any, scorer: Any) -> MetadataRouter:
    """What `search.fit` asks for. A scorer that says nothing of the weights gets those of `fit`."""
    asks = get_routing_for_object(scorer)
    if scorer is not None and _is_silent_on(scorer, "sample_weight"):
        asks.score.add_request(param="sample_weight", alias=False)
    return (
        MetadataRouter(owner=type(search).__name__)
        .add_self_request(search)
        .add(splitter=search.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
        .add(scorer=asks, method_mapping=MethodMapping().add(caller="fit", callee="score"))
    )


def routed(search: Any, scorer: Any, own: dict[str, Any], others: dict[str, Any]) -> Metadata:
    """Shares out the keywords of `search.fit`, whether metadata routing is on or off.

    Args:
        search: The estimator.
        scorer: None for the held-out loss, which needs only what training has.
        own: `sample_weight`, `offset` and `groups`.
        others: Any further keywords.
    """
    split: dict[str, Any] = {}
    score: dict[str, Any] = {}
    declined: set[str] = set()
    given = {x: own[x] for x in ("sample_weight", "offset") if own[x] is not None}
    silent = {x for x in given if _is_silent_on(scorer, x)}
    if get_config()["enable_metadata_routing"]:
        asked = {x: value for x, value in given.items() if x not in silent}
        found = process_routing(search, "fit", **others, **asked)
        split, score = dict(found.splitter.split), dict(found.scorer.score)
        requests = search._get_metadata_request().fit.requests
        declined = {x for x in given if x in score and requests[x] is False}
    elif others:
        raise TypeError(
            f"`fit` got the keyword `{next(iter(others))}`. To route it to the scorer or to `cv`, "
            "call `sklearn.set_config(enable_metadata_routing=True)`."
        )
    # A plain function asks by its signature. A metric's predictions have the offset in them.
    if "offset" in silent and not hasattr(scorer, "_score_func") and _takes(scorer, "offset"):
        score["offset"] = given["offset"]
    if "sample_weight" in silent and _takes(scorer, "sample_weight"):
        score["sample_weight"] = given["sample_weight"]
    elif "sample_weight" in silent and scorer is not None:
        message = f"The scorer {scorer!r} takes no `sample_weight`, so scores are unweighted."
        warnings.warn(message, stacklevel=3)
    if score.get("sample_weight") is not None:
        score["sample_weight"] = np.asarray(score["sample_weight"], float)
    return Metadata(declined, split.pop("groups", own["groups"]), split, score)


def with_labels(scorer: Any, classes: np.ndarray | None) -> Any:
    """Tells a metric of probabilities which classes they are of, since a fold may lack some."""
    method = getattr(scorer, "_response_method", "predict")
    if classes is None or method == "predict" or not _takes(scorer, "labels"):
        return scorer
    scorer = copy.copy(scorer)
    scorer._kwargs = {"labels": classes} | scorer._kwargs
    return scorer


def _is_silent_on(scorer: Any, keyword: str) -> bool:
    if not get_config()["enable_metadata_routing"]:
        return True
    return get_routing_for_object(scorer).score.requests.get(keyword) is None


def _takes(scorer: Any, keyword: str) -> bool:
    """Whether a scorer's metric, or a plain function, accepts the keyword."""
    if scorer is None:
        return False
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
    return keyword in parameters or (takes_any and keyword == "sample_weight")
