"""Judges by name."""

from lilac_codec.evaluation.judges.base import Judge
from lilac_codec.evaluation.judges.naturalness import DistillMos, Dnsmos, Scoreq, Utmos
from lilac_codec.evaluation.judges.signal import Mcd, MelDistance, Pesq, SiSnr, Stoi
from lilac_codec.evaluation.judges.speaker import Resemblyzer, WavLm
from lilac_codec.evaluation.judges.words import Recogniser

JUDGES: dict[str, type[Judge]] = {
    "pesq": Pesq,
    "stoi": Stoi,
    "si_snr": SiSnr,
    "mcd": Mcd,
    "mel_distance": MelDistance,
    "utmos": Utmos,
    "scoreq": Scoreq,
    "distill_mos": DistillMos,
    "dnsmos": Dnsmos,
    "wavlm": WavLm,
    "resemblyzer": Resemblyzer,
    "recogniser": Recogniser,
}
DOWNLOADED = ("utmos", "scoreq", "wavlm")  # those that --weights can point at a local copy
