"""The marketing-mix model's posterior in NumPyro, national or regional."""

from typing import Any

from peers.numpyro_runner import serve


def model(data: Any) -> None:
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from jax.scipy.special import ndtr, ndtri
    from numpyro import deterministic, sample

    channels, series, periods = data["media"].shape

    def normal(name: str, loc: Any, scale: Any) -> Any:
        """Not centred, since that suits NUTS best where the scale is learned."""
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(scale), data[f"{name}:shape"].shape)
        return deterministic(name, loc + scale * sample(f"_{name}", dist.Normal().expand(shape)))

    def given(name: str, family: Any, *arguments: str) -> Any:
        law = family(*(data[f"{name}:{each}"] for each in arguments))
        return sample(name, law.expand(data[f"{name}:shape"].shape))

    def coefficient(name: str, signed: bool) -> Any:
        top = f"{name}.mean" if f"{name}.mean:shape" in data else name
        if signed:
            mean = given(top, dist.HalfNormal, "scale")
        elif f"{top}.scale:shape" in data:
            mean = normal(top, 0.0, given(f"{top}.scale", dist.LogNormal, "loc", "scale"))
        else:
            mean = given(top, dist.Normal, "loc", "scale")
        if top == name:
            return mean
        spread = given(f"{name}.spread", dist.LogNormal, "loc", "scale")
        if signed:
            # Not centred either: a centred truncated normal diverges in the spread's funnel.
            z = sample(f"_{name}", dist.Normal().expand([series, channels]))
            return deterministic(name, mean - spread * ndtri(ndtr(mean / spread) * ndtr(-z)))
        return normal(name, mean, spread)

    weights = given("media.adstock.decay", dist.Beta, "a", "b")[:, None] ** jnp.arange(8)
    stock = jnp.einsum("cl,cln->cn", weights / weights.sum(1, keepdims=True), data["lagged"])
    shape, scale = (
        given(f"media.saturation.{name}", dist.LogNormal, "loc", "scale")[:, None]
        for name in ("shape", "scale")
    )
    curve = jnp.where(
        stock > 0, -jnp.expm1(-((jnp.where(stock > 0, stock, 1) / scale) ** shape)), 0
    )
    features = {name: data[f"{name}:features"] for name in ("intercept", "controls", "seasonality")}
    features["media"] = curve.reshape(channels, series, periods)
    mean = sum(
        (jnp.atleast_2d(coefficient(name, name == "media")).T[..., None] * x).sum(0)
        for name, x in features.items()
    )
    law = dist.Normal(mean, given("noise", dist.HalfNormal, "scale").reshape(-1, 1))
    sample("observed", law.mask(data["observed"]), obs=data["target"])


if __name__ == "__main__":
    serve(model)
