"""Time MEPACK on saved matrices. Its wheel needs NumPy < 2, so this runs in its own environment."""

import sys

import numpy as np
import pymepack
from timing import timed

if __name__ == "__main__":
    kind, path = sys.argv[1:]
    M = {name: np.asfortranarray(value) for name, value in np.load(path).items()}
    function, names = {
        "Sylvester": (pymepack.gesylv, "ABC"),
        "Lyapunov": (pymepack.gelyap, "AC"),
        "discrete Lyapunov": (pymepack.gestein, "AC"),
        "Lyapunov with E": (pymepack.gglyap, "AEC"),
    }[kind]
    print(timed(lambda: function(*(M[name].copy("F") for name in names), inplace=True))[0])
