"""Speech for transformers' language models, and the codec as a `MimiModel`. Importing registers the Auto classes."""

try:
    import transformers
except ModuleNotFoundError as error:
    if error.name != "transformers":
        raise
    raise ModuleNotFoundError(
        'transformers is not installed; run `pip install "lilac-codec[transformers]"`', name=error.name
    ) from None

from lilac_codec.integrations.transformers.configuration import LilacConfig
from lilac_codec.integrations.transformers.feature_extraction import LilacFeatureExtractor
from lilac_codec.integrations.transformers.generation import (
    SpeechLogitsProcessor,
    SpeechStreamer,
    decode_speech,
    stream_speech,
)
from lilac_codec.integrations.transformers.modeling import (
    LilacDecoderOutput,
    LilacEncoderOutput,
    LilacModel,
    LilacOutput,
)
from lilac_codec.integrations.transformers.tokenization import add_speech_tokens, prompt_batch, training_batch

__all__ = [
    "LilacConfig",
    "LilacDecoderOutput",
    "LilacEncoderOutput",
    "LilacFeatureExtractor",
    "LilacModel",
    "LilacOutput",
    "SpeechLogitsProcessor",
    "SpeechStreamer",
    "add_speech_tokens",
    "decode_speech",
    "prompt_batch",
    "stream_speech",
    "training_batch",
]

transformers.AutoConfig.register(LilacConfig.model_type, LilacConfig)
transformers.AutoFeatureExtractor.register(LilacConfig, LilacFeatureExtractor)
transformers.AutoModel.register(LilacConfig, LilacModel)
if hasattr(transformers, "AutoModelForAudioTokenization"):  # the oldest versions lack it
    transformers.AutoModelForAudioTokenization.register(LilacConfig, LilacModel)
