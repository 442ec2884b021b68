"""The names that people and trackers give to columns."""

import re
import unicodedata
from collections.abc import Sequence

from torchlocal.tables.units import split_unit

TIME = {"time", "t", "times", "timestamp", "elapsed", "elapsedtime", "positiont", "zeit", "temps"}
TIME |= {"xvalue", "timestamps"}  # LabVIEW, NWB
FRAMES = {"frame", "frames", "framenumber", "frameno", "frameindex", "slice", "step", "timestep"}
FRAMES |= {"frameidx", "coords"}  # SLEAP; the corner of DeepLabCut's header
INDEX = {"", "index", "unnamed0", "row", "sample"}
TRACK = {"track", "trackid", "trackno", "tracknumber", "trajectory", "particle", "particleid"}
TRACK |= {"trackindex"}
IDENTITY = {"id", "label", "name", "cell", "object", "objectid", "defect", "bead"}
POSITION = {"position", "pos", "bead", "beadposition", "target", "measured", "displacement"}
X = {"x", "positionx", "xposition", "posx", "xpos", "centroidx", "xcentroid", "xm"}
Y = {"y", "positiony", "yposition", "posy", "ypos", "centroidy", "ycentroid", "ym"}
LENGTH = (POSITION | X | Y) - {"target", "measured", "x", "y"}  # those may be any quantity
LIKE_TRACK = re.compile(
    r"id|(track|traj|trajectory|tracklet)n?|molecule|individual|cell|object|defect"
    r"|(track|traj|trajectory|tracklet|particle|molecule|individual|cell|object|defect|bead|spot)"
    r"(id|idx|index|no|nr|num|number|label|name)"
)
COUNTER = {"x", "sequence", "n", "no", "nr", "point", "points", "samples"} | INDEX
CONFIDENCE = {"likelihood", "confidence", "conf", "score"}
TRUSTED = {"valid", "visible", "visibility", "found", "detected", "tracked"}
DOUBTED = {"lost", "occluded", "invalid", "missing", "outlier"}
JUDGED = {"is", "instance", "detection", "tracking", "track", "tracker", "point", "spot", "bead"}
UNIT = {"unit", "units", "unitstring"}
CLOCKS = TIME | FRAMES
KNOWN = CLOCKS | TRACK | POSITION | X | Y


def key(name: str) -> str:
    """`name` without case, spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def count_known(cells: Sequence[str], names: set[str] = KNOWN) -> int:
    """How many of the first `cells` of a header row hold one of `names`, with or without a unit."""
    return sum(key(split_unit(cell)[0]) in names for cell in cells[:100])
