"""Quality against packet loss, at the lowest rate."""

import numpy as np

from lilac_codec import Codec, PacketReceiver, PacketSender

from .part import Figures, Part, Row, mean_scores

SHARES = (0.05, 0.2)


def concealed(codec: Codec, tokens: np.ndarray, lost: np.ndarray) -> np.ndarray:
    return codec.decode(codec.conceal(tokens, lost)).numpy()


def repeated(codec: Codec, tokens: np.ndarray, lost: np.ndarray) -> np.ndarray:
    sender, receiver = PacketSender(codec, repeat=1), PacketReceiver(codec, start=0)
    for frame, packet in enumerate(sender.push(tokens)):
        if not lost[frame]:
            receiver.push(packet, frame / codec.frame_rate)
    return np.concatenate([receiver.pull((len(lost) + 0.9) / codec.frame_rate), receiver.flush()])


REMEDIES = {"`conceal`": concealed, "`PacketSender(repeat=1)`": repeated}


class PacketLoss(Part):
    name, method = "packet-loss", SHARES

    def rows(self) -> list[Row]:
        return [Row(remedy, self.setting.bitrates[0]) for remedy in REMEDIES]

    def measure_row(self, row: Row) -> Figures:
        codec, clips, figures = self.setting.codec, self.setting.test, {}
        tokens = [codec.encode(*clip).numpy() for clip in clips]
        *edges, frames = np.cumsum([each.shape[1] for each in tokens])
        for share in SHARES:  # exactly that share of all frames, at random places
            lost = np.split(np.random.default_rng(0).permutation(frames) < round(share * frames), edges)
            heard = [REMEDIES[row.name](codec, *pair) for pair in zip(tokens, lost, strict=True)]
            figures[f"{share:.0%}"] = mean_scores(clips, heard)
        return figures

    def markdown(self) -> str:
        header = ["PESQ / STOI", *(f"{share:.0%} of packets lost" for share in SHARES)]
        return self.by_row(header, lambda found: list(map("{0[pesq]:.2f} / {0[stoi]:.3f}".format, found.values())))
