"""The task in plain healpy, NumPy and emcee, as a careful user would write it.

It shares no code with the package: it is the tests' reference and the benchmark's baseline. It keeps maps
on the footprint, transforms the templates once and skips healpy's iterations. Noise-free, binary mask.
"""

import emcee
import healpy as hp
import numpy as np

Array = np.ndarray


class PlainPipeline:
    def __init__(
        self, nside: int, pixels: Array, templates: Array, spectrum: Array, rng: np.random.Generator
    ) -> None:
        self.nside, self.pixels, self.templates, self.rng = nside, pixels, templates, rng
        self.lmax = 3 * nside - 1
        self.ell, m = hp.Alm.getlm(self.lmax)
        nodes, self.quadrature = np.polynomial.legendre.leggauss(2 * self.lmax)
        self.legendre = np.polynomial.legendre.legvander(nodes, self.lmax)
        self.gaussian = self.gaussian_spectrum(spectrum)
        weight = np.concatenate([[0, 1 / spectrum[2]], 1 / spectrum[2:]])
        alms = np.array([self.alm(template) for template in templates])
        self.weighted = alms.conj() * weight[self.ell] * np.where(m == 0, 1, 2)
        self.gram = (self.weighted @ alms.T).real
        self.sigma = np.full(len(templates), np.nan)

    def calibrate(self, mocks: list[Array]) -> None:
        """σ[ζ] of each template by itself, from uncontaminated maps."""
        self.sigma = np.sqrt(np.mean([self.alone(self.project(mock)) ** 2 for mock in mocks], axis=0))

    def alm(self, values: Array) -> Array:
        full = np.zeros(hp.nside2npix(self.nside))
        full[self.pixels] = values - values.mean()
        return hp.map2alm(full, lmax=self.lmax, iter=0)

    def pseudo_spectrum(self, values: Array) -> Array:
        return hp.alm2cl(self.alm(values))

    def gaussian_spectrum(self, spectrum: Array) -> Array:
        correlation = self.legendre @ (spectrum * (2 * np.arange(self.lmax + 1) + 1) / (4 * np.pi))
        return np.maximum(2 * np.pi * (self.quadrature * np.log1p(correlation)) @ self.legendre, 0)

    def mock(self, gaussian: Array) -> Array:
        real, imaginary = self.rng.standard_normal((2, len(self.ell)))
        alm = (real + 1j * imaginary) / np.sqrt(2)
        alm[: self.lmax + 1] = real[: self.lmax + 1]
        field = hp.alm2map(hp.almxfl(alm, np.sqrt(gaussian)), self.nside)[self.pixels]
        return np.exp(field - (2 * np.arange(self.lmax + 1) + 1) @ gaussian / (8 * np.pi))

    def project(self, values: Array) -> Array:
        return (self.weighted @ self.alm(values)).real

    def alone(self, projections: Array) -> Array:
        return projections / np.diag(self.gram)

    def regress(self, values: Array, allowed: Array | bool = True) -> tuple[Array, Array]:
        projections = self.project(values)
        active = allowed & (np.abs(self.alone(projections)) > 3 * self.sigma)
        zeta = np.zeros(len(active))
        zeta[active] = np.linalg.solve(self.gram[np.ix_(active, active)], projections[active])
        return zeta, active

    @staticmethod
    def variance(values: Array, beta: Array, templates: Array) -> float:
        factors = 1 + beta[:, None] * templates
        return np.inf if factors.min() <= 0.01 else float(np.var(values / factors.prod(axis=0)))

    def xi(self, residual: Array, templates: Array, mocks: int, draws: int) -> float:
        measured = self.pseudo_spectrum(residual)[2:] * hp.nside2npix(self.nside) / len(self.pixels)
        smooth = [measured[max(ell - 4, 0) : ell + 5].mean() for ell in range(len(measured))]
        gaussian = self.gaussian_spectrum(np.concatenate([[0, 0], smooth]))
        changes = []
        for _ in range(mocks):
            mock = self.mock(gaussian)
            mock -= mock.mean()
            betas = self.rng.normal(0, 0.002, (draws, len(templates)))
            changes.append(min(self.variance(mock, beta, templates) for beta in betas) - mock.var())
        return abs(np.mean(changes))

    def minimum_variance(
        self, residual: Array, templates: Array, xi: float, walkers: int, steps: int
    ) -> Array:
        def log_probability(beta: Array) -> float:
            return -(self.variance(residual, beta, templates) ** 2) / xi**2

        sampler = emcee.EnsembleSampler(walkers, len(templates), log_probability, moves=emcee.moves.DEMove())
        start = self.rng.normal(0, 0.01, (walkers, len(templates)))
        state = np.random.RandomState(self.rng.integers(2**32)).get_state()
        sampler.run_mcmc(emcee.State(start, random_state=state), steps)
        return sampler.get_chain(flat=True)[sampler.get_log_prob(flat=True).argmax()]

    def task(
        self,
        epsilon: Array,
        beta: Array,
        *,
        sky: Array | None = None,
        xi_mocks: int = 20,
        xi_draws: int = 100,
        walkers: int = 32,
        steps: int = 500,
    ) -> dict:
        templates = self.templates
        sky = self.mock(self.gaussian) if sky is None else sky
        observed = (sky + epsilon @ templates) * (1 + beta[:, None] * templates).prod(axis=0)
        zeta, active = self.regress(observed)
        result = {"zeta": zeta, "active": active, "beta": np.zeros_like(zeta), "xi": np.nan}
        cleaned = {
            "none": observed,
            "additive": observed - zeta @ templates,
            "multiplicative": observed / (1 + zeta @ templates),
            "hybrid": observed,
        }
        if active.any():
            residual, acting = cleaned["additive"] - cleaned["additive"].mean(), templates[active]
            result["xi"] = self.xi(residual, acting, xi_mocks, xi_draws)
            result["beta"][active] = self.minimum_variance(residual, acting, result["xi"], walkers, steps)
            cleaned["hybrid"] = self.last_step(observed, result["beta"], active)
        return result | {"observed": observed, "rel_error": self.errors(cleaned, sky)}

    def last_step(self, observed: Array, beta: Array, active: Array) -> Array:
        divided = observed / (1 + beta[:, None] * self.templates).prod(axis=0)
        return divided - self.regress(divided, active)[0] @ self.templates

    def errors(self, cleaned: dict[str, Array], sky: Array) -> dict[str, Array]:
        ells = slice(2, 2 * self.nside + 1)
        reference = self.pseudo_spectrum(sky)[ells]
        return {name: self.pseudo_spectrum(values)[ells] / reference - 1 for name, values in cleaned.items()}
