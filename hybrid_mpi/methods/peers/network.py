"""Small neural networks in SYSNet's manner: trained on a Poisson loss, stopped on a fold set aside."""

import math
import warnings
from typing import Any

import numpy as np
from pydantic import Field

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.quantities import Flag
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.methods.peers.cross_validation import Learner, PatchOptions, Region

LEARNING_RATE = 0.01
STEPS_PER_EPOCH = (32, 8, 2)  # each plateau moves on to larger batches, which anneals as a lower rate would
PATIENCE = 3  # epochs without a better validation loss make a plateau
MIN_BATCH = 64
USUAL_EPOCHS = 25
PENALTY = 0.1  # scikit-learn's `alpha`, on the squared weights

Sample = tuple[np.ndarray, np.ndarray, np.ndarray]  # features, relative density, coverage


class NetworkOptions(PatchOptions):
    folds: int = Field(default=5, ge=3, le=50)
    """The number of folds. One is predicted, one validates, and the rest train."""
    members: int = Field(default=4, ge=1, le=1000)
    """The number of networks that are averaged for each fold."""
    layers: int = Field(default=3, ge=1, le=20)
    """The number of hidden layers."""
    units: int = Field(default=20, ge=1, le=1000)
    """The number of units in each hidden layer."""
    max_epochs: int = Field(default=200, ge=1, le=100_000)
    """The most passes over the training pixels."""


class Network(Learner):
    Options = NetworkOptions
    options: NetworkOptions
    slow_imports = ("sklearn.neural_network",)

    def demand(self, options: NetworkOptions, active: int) -> Demand:
        training = np.array([region.footprint.size for region in self.regions]) * (1 - 2 / options.folds)
        weights = options.units * (len(self.context.templates) + (options.layers - 1) * options.units)
        epochs = options.folds * options.members * min(options.max_epochs, USUAL_EPOCHS)
        epoch = 1.2e-3 * options.layers + training * (6e-7 + 1e-10 * weights)
        return Demand(
            epochs * epoch.sum(), 4 * (5 * weights + training.max() * options.layers * options.units)
        )

    def predict(
        self, region: Region, features: np.ndarray, density: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Flag]:
        options, footprint = self.options, region.footprint
        # A mock without shot noise can dip below zero, where a Poisson loss has no meaning.
        relative = np.maximum(density / footprint.mean(density), 0).astype(np.float32)
        whole = (features, relative, footprint.coverage.astype(np.float32))
        predicted, flags = np.zeros_like(density), Flag.NONE
        for fold in range(options.folds):
            held_out = region.fold == fold
            for member in range(options.members):
                validating = region.fold == (fold + 1 + member % (options.folds - 1)) % options.folds
                training, validation = (
                    (whole[0][rows], whole[1][rows], whole[2][rows])
                    for rows in (~held_out & ~validating, validating)
                )
                model, stopped = self._train(training, validation, rng)
                # The output is an exponential, which must not be followed beyond the values trained on.
                inside = features[held_out].clip(training[0].min(axis=0), training[0].max(axis=0))
                predicted[held_out] += model.predict(inside)
                flags |= Flag.NONE if stopped else Flag.NOT_CONVERGED
        return predicted, flags

    def _train(self, training: Sample, validation: Sample, rng: np.random.Generator) -> tuple[Any, bool]:
        """The network at its best epoch, and whether it had stopped improving."""
        # Imported here because listing the methods imports this module, and scikit-learn takes a second.
        from sklearn.neural_network import MLPRegressor

        options = self.options
        model = MLPRegressor(
            loss="poisson",
            hidden_layer_sizes=(options.units,) * options.layers,
            learning_rate_init=LEARNING_RATE,
            alpha=PENALTY,
            random_state=np.random.RandomState(rng.integers(2**32)),
        )
        # One step on two pixels makes the layers. The last is then cleared, to start from "no contamination".
        model.partial_fit(training[0][:2], training[1][:2])
        layers = [*model.coefs_, *model.intercepts_]
        model.coefs_[-1][:] = model.intercepts_[-1][:] = 0
        best_loss, best_layers = _loss(model, validation), [layer.copy() for layer in layers]
        epochs, pixels = 0, len(training[0])
        for steps in STEPS_PER_EPOCH:
            model.batch_size, idle = math.ceil(pixels / np.clip(pixels // MIN_BATCH, 1, steps)), 0
            while idle < PATIENCE and epochs < options.max_epochs:
                _one_epoch(model, training)
                epochs, idle = epochs + 1, idle + 1
                if (loss := _loss(model, validation)) < best_loss:
                    best_loss, best_layers, idle = loss, [layer.copy() for layer in layers], 0
            for layer, best in zip(layers, best_layers, strict=True):
                layer[:] = best
        return model, idle == PATIENCE


def _one_epoch(model: Any, training: Sample) -> None:
    # scikit-learn turns Ctrl-C into a warning, and carries on.
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Training interrupted")
        try:
            model.partial_fit(*training)
        except UserWarning as warning:
            if isinstance(warning.__context__, KeyboardInterrupt):
                raise warning.__context__ from None
            raise


def _loss(model: Any, sample: Sample) -> float:
    """Poisson's −ln L, up to constants, at the best overall factor: a fold's own mean is only chance."""
    features, density, coverage = sample
    rate = np.maximum(model.predict(features).astype(float), 1e-30)
    return float(np.log(coverage @ rate) * (coverage @ density) - (coverage * density) @ np.log(rate))


METHOD = Network
