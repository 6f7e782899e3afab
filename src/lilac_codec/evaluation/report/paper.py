"""The LILAC paper's own figures, for the report to quote apart from what it measured."""

from lilac_codec.evaluation.report.tables import Cell, Table

SOURCE = "“LILAC: An Idempotent Neural Speech Codec”, by Yi, Lee, Yeom and Yoon (arXiv 2608.05727)"


def _table(title: str, *lines: str) -> Table:
    header, *rows = (line.split("|") for line in lines)
    return Table(title, header, [[Cell(text) for text in row] for row in rows])


TABLES = (
    _table(
        "LibriSpeech test-clean, 2,620 clips; dWER by Whisper large-v3",
        "Codec|kb/s|UTMOS|dWER|PESQ|SCOREQ|STOI|SI-SNR dB",
        "LILAC (the authors' weights)|0.75|4.141|0.101|2.60|0.299|0.935|2.2",
        "FocalCodec 50 Hz|0.65|4.059|0.067|1.39|0.242|0.859|-34.5",
        "Mimi, 4 codebooks|0.55|3.133|0.128|1.66|0.514|0.853|-5.4",
        "WavTokenizer 40 Hz|0.48|3.577|0.194|1.61|0.351|0.849|-30.4",
        "WavTokenizer 75 Hz|0.90|3.783|0.087|2.11|0.252|0.896|-1.0",
        "SNAC|0.98|3.276|0.090|1.97|0.453|0.889|-3.1",
        "EnCodec|1.5|1.622|0.125|1.60|0.998|0.848|-0.6",
    ),
    _table(
        "Tokens equal to the first encoding",
        "Codec|Cycle 1|Cycle 10|Cycle 100",
        "LILAC (the authors' weights)|1.000|1.000|1.000",
        "EnCodec 1.5 kb/s|0.805|0.724|0.714",
        "Mimi 1.1 kb/s|0.329|0.081|0.065",
        "FocalCodec 0.65 kb/s|0.109|0.004|0.001",
        "DAC 24 kb/s|0.017|0.008|0.005",
    ),
)
