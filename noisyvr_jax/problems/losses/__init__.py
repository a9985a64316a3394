"""The losses. To add one, write a subclass of `Loss`, and list it in `LOSSES` to give it a name."""

from collections.abc import Callable

from jax import Array

from noisyvr_jax._checks import check_name
from noisyvr_jax.problems.losses.base import Loss, UserLoss
from noisyvr_jax.problems.losses.classification import (
    AUC,
    Logistic,
    SmoothHinge,
    Softmax,
    SquaredHinge,
)
from noisyvr_jax.problems.losses.regression import GammaLoss, Huber, PoissonLoss, Squared

LossLike = str | Loss | Callable[[Array, Array], Array]

LOSSES = {
    loss.name: loss()
    for loss in (Logistic, Squared, SmoothHinge, SquaredHinge, Softmax, AUC, PoissonLoss, GammaLoss)
}


def get_loss(loss: LossLike) -> Loss:
    """The loss for a user's argument. A `Huber` without a `delta` gets 1."""
    if isinstance(loss, Loss):
        return Huber(1.0) if isinstance(loss, Huber) and loss.delta is None else loss
    if hasattr(loss, "perturb"):
        raise TypeError(f'{loss!r} is a noise. For targets that are counts, pass loss="poisson".')
    is_loss_class = isinstance(loss, type) and issubclass(loss, Loss)
    if callable(loss) and not is_loss_class:
        return UserLoss(loss)
    check_name("loss", loss, LOSSES, "Tweedie(power)", "Huber(delta)")
    return LOSSES[str(loss)]


def as_argument(loss: Loss) -> LossLike:
    """Undoes `get_loss`."""
    if isinstance(loss, UserLoss):
        return loss.function
    return loss.name if type(loss) is type(LOSSES.get(loss.name)) else loss
