"""Two classic outbreaks."""

import numpy as np

from jaxbda.spec.data import Data

__all__ = ["boarding_school", "eyam"]


def boarding_school() -> Data:
    """Influenza among 763 boys: the number in bed on the 14 days from 22 January 1978, as the stream "cases".

    Read from the figure in "Influenza in a boarding school", BMJ 1978, 1:578.
    """
    in_bed = [3, 8, 28, 76, 222, 293, 257, 237, 192, 126, 70, 28, 12, 5]
    return Data(np.arange(14), in_bed, epoch="1978-01-22")


def eyam() -> Data:
    """Plague among 261 villagers in 1666: the streams "S" and "I", counted exactly, by months from 18 June.

    From Raggett, "A stochastic model of the Eyam plague", Journal of Applied Statistics 1982, 9:212.
    """
    susceptible, infectious = [254, 235, 201, 153, 121, 110, 97, 83], [7, 14, 22, 29, 20, 8, 8, 0]
    return Data([0, 0.5, 1, 1.5, 2, 2.5, 3, 4], {"S": susceptible, "I": infectious})
