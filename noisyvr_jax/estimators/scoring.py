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
    """The weights to train with, the splitter's groups and other keywords, and the scorer's."""

    weights: Any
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
    if _is_silent_on_weights(scorer):
        asks.score.add_request(param="sample_weight", alias=False)
    return (
        MetadataRouter(owner=type(search).__name__)
        .add_self_request(search)
        .add(splitter=search.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
        .add(scorer=asks, method_mapping=MethodMapping().add(caller="fit", callee="score"))
    )


def routed(search: Any, scorer: Any, weights: Any, groups: Any, others: dict[str, Any]) -> Metadata:
    """Shares out the keywords of `search.fit`, whether metadata routing is on or off."""
    split: dict[str, Any] = {}
    score: dict[str, Any] = {}
    if get_config()["enable_metadata_routing"]:
        given = others if weights is None else others | {"sample_weight": weights}
        found = process_routing(search, "fit", **given)
        split, score = dict(found.splitter.split), dict(found.scorer.score)
        own = search._get_metadata_request().fit.requests
        if "sample_weight" in score and own["sample_weight"] is False:
            weights = None  # They have come for the scorer alone.
    elif others:
        raise TypeError(
            f"`fit` got the keyword `{next(iter(others))}`. To route it to the scorer or to `cv`, "
            "call `sklearn.set_config(enable_metadata_routing=True)`."
        )
    if weights is not None and _is_silent_on_weights(scorer):
        if _takes(scorer, "sample_weight"):
            score["sample_weight"] = weights
        else:
            message = f"The scorer {scorer!r} takes no `sample_weight`, so scores are unweighted."
            warnings.warn(message, stacklevel=3)
    if score.get("sample_weight") is not None:
        score["sample_weight"] = np.asarray(score["sample_weight"], float)
    return Metadata(weights, split.pop("groups", groups), split, score)


def with_labels(scorer: Any, classes: np.ndarray | None) -> Any:
    """Tells a metric of probabilities which classes they are of, since a fold may lack some."""
    method = getattr(scorer, "_response_method", "predict")
    if classes is None or method == "predict" or not _takes(scorer, "labels"):
        return scorer
    scorer = copy.copy(scorer)
    scorer._kwargs = {"labels": classes} | scorer._kwargs
    return scorer


def _is_silent_on_weights(scorer: Any) -> bool:
    if not get_config()["enable_metadata_routing"]:
        return True
    return get_routing_for_object(scorer).score.requests.get("sample_weight") is None


def _takes(scorer: Any, keyword: str) -> bool:
    """Whether a scorer's metric, or a plain function, accepts the keyword."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
    return keyword in parameters or (takes_any and keyword == "sample_weight")
