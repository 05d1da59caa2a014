"""The threshold model's posterior in NumPyro."""

from typing import Any

from peers.numpyro_runner import serve


def model(data: Any) -> None:
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro import deterministic, factor, sample
    from numpyro.distributions import constraints

    series, traits = data["design"].shape
    effects = sample("price.effects", dist.Normal(0, 10).expand([traits, 3]))
    covariance = sample(
        "price.covariance", dist.ImproperUniform(constraints.positive_definite, (), (3, 3))
    )
    factor(
        "wishart",
        -5 * jnp.linalg.slogdet(covariance)[1] - 0.5 * jnp.trace(jnp.linalg.inv(covariance)),
    )
    slopes = sample("price", dist.MultivariateNormal(data["design"] @ effects, covariance))
    rise, cut = sample(
        "price.threshold",
        dist.TruncatedNormal(0.1, 0.025**0.5, low=0, high=0.4).expand([series, 2]),
    ).T[..., None]
    x, (small, increase, decrease) = data["change"], slopes.T[..., None]
    mean = small * x + (increase - small) * jax.nn.sigmoid(50 * (x - rise)) * (x - rise)
    mean += (decrease - small) * jax.nn.sigmoid(50 * (-x - cut)) * (x + cut)
    for name in ("intercept", "lag", "controls"):
        coefficient = sample(name, dist.Normal(data[f"{name}_loc"], data[f"{name}_scale"]))
        mean += (coefficient.T[..., None] * data[name]).sum(0)

    amplitude = sample("season.amplitude", dist.HalfNormal(1).expand([series]))
    # The circle is cut opposite our own estimate, which spares NUTS a mode split in two.
    phase = data["phase"] + sample("_phase", dist.Uniform(-jnp.pi, jnp.pi).expand([series]))
    scale = deterministic(
        "season.week.scale", sample("_scale", dist.InverseGamma(2.5, 0.075).expand([series])) ** 0.5
    )
    weeks = sample("season.week", dist.Normal(0, scale[:, None]).expand([series, 52]))
    cycle = amplitude[:, None] * jnp.cos(2 * jnp.pi * jnp.arange(1, 53) / 52 - phase[:, None])
    noise = deterministic(
        "noise", sample("_noise", dist.InverseGamma(1, data["noise_rate"]).expand([series])) ** 0.5
    )
    law = dist.Normal(mean + (cycle + weeks)[:, data["season"]], noise[:, None])
    sample("observed", law.mask(data["observed"]), obs=data["target"])


if __name__ == "__main__":
    serve(model)
