"""How near a stay with a shape comes to other distributions of the same mean and variance.

Each figure is the largest difference between the two in the share of the stays that have ended by any time.
"""

import numpy as np
import pandas as pd
from reporting import markdown
from scipy import optimize, special, stats

from jaxbda.process.stages import pace_and_ending

SHAPES = 1.5, 2, 2.5, 4, 7.5
TIMES = np.linspace(0, 8, 8001)


def ours(shape):
    most = np.ceil(shape)
    pace, early = map(float, pace_and_ending(shape, most - 1))
    return early * stats.gamma.cdf(pace * TIMES, most - 1) + (1 - early) * stats.gamma.cdf(pace * TIMES, most)


def others(shape):
    power = optimize.brentq(lambda c: stats.weibull_min.var(c) / stats.weibull_min.mean(c) ** 2 - 1 / shape, 0.5, 20)
    spread = np.log1p(1 / shape)
    return {
        "Gamma": stats.gamma(shape, scale=1 / shape),
        "Weibull": stats.weibull_min(power, scale=1 / special.gamma(1 + 1 / power)),
        "Lognormal": stats.lognorm(np.sqrt(spread), scale=np.exp(-spread / 2)),
    }


if __name__ == "__main__":
    rows = [
        {"Shape": shape}
        | {name: f"{np.abs(ours(shape) - x.cdf(TIMES)).max():.1%}" for name, x in others(shape).items()}
        for shape in SHAPES
    ]
    print(markdown(pd.DataFrame(rows)))
