"""Fine-tune a pretrained language model on recordings and their transcripts, and let it speak.

pip install ".[transformers,parquet]" accelerate datasets
python examples/text_to_speech.py train manifest.jsonl voice
python examples/text_to_speech.py speak voice "Some text." out.wav
"""

import sys
from pathlib import Path

import soundfile
import torch
import typer
from datasets import load_dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments, set_seed

import lilac_codec
from lilac_codec.cli import main as lilac
from lilac_codec.integrations.transformers import add_speech_tokens, prompt_batch, stream_speech, training_batch

app = typer.Typer(help=__doc__, add_completion=False, pretty_exceptions_enable=False)


@app.command()
def train(
    manifest: Path,
    out: Path,
    base: str = "HuggingFaceTB/SmolLM2-135M",
    text_column: str = "text",
    bitrate: int = 750,
    steps: int = 1000,
    batch: int = 8,
    learning_rate: float = 5e-4,
    bf16: bool = False,
):
    """Encode MANIFEST to OUT/dataset, fine-tune on it, and save the model, tokenizer and vocabulary in OUT/model."""
    if (out / "model").exists():
        sys.exit(f"error: {out / 'model'} exists; remove it, or name another folder")
    if status := lilac(["encode", str(manifest), str(out / "dataset"), "--format=parquet", f"--bitrate={bitrate}"]):
        sys.exit(status)
    rows = load_dataset("parquet", data_dir=str(out / "dataset"), split="train")
    if text_column not in rows.column_names:
        sys.exit(f"error: {manifest} has no column {text_column!r}; give --text-column, one of {rows.column_names}")

    set_seed(0)
    tokenizer, model = AutoTokenizer.from_pretrained(base), AutoModelForCausalLM.from_pretrained(base).float()
    vocabulary = add_speech_tokens(tokenizer, codec=lilac_codec.load(bitrate=bitrate), model=model)

    def collate(rows):
        texts, clips = [row[text_column] for row in rows], [row["tokens"] for row in rows]
        return training_batch(tokenizer, vocabulary, texts, clips)

    context = model.config.max_position_embeddings
    usable = rows.filter(lambda row: bool(row[text_column]) and collate([row]).input_ids.shape[1] <= context)
    print(f"{len(usable)} of {len(rows)} rows have a text, and fit the model's {context} positions.")
    if not len(usable):
        sys.exit("error: nothing to train on; give short clips with their transcripts")

    arguments = TrainingArguments(
        str(out),
        max_steps=steps,
        per_device_train_batch_size=batch,
        learning_rate=learning_rate,
        warmup_steps=steps // 20,
        bf16=bf16,
        use_cpu=not torch.cuda.is_available(),
        logging_steps=10,
        save_strategy="no",
        report_to="none",
        remove_unused_columns=False,
    )
    Trainer(model, arguments, collate, usable).train()
    for part in model, tokenizer, vocabulary:
        part.save_pretrained(out / "model")


@app.command()
def speak(voice: Path, text: str, out: Path, seconds: float = 20, temperature: float = 0.7, seed: int = 0):
    """Write TEXT as speech to OUT while it is generated. A temperature of 0 takes the likeliest id."""
    if out.exists():
        sys.exit(f"error: {out} exists; remove it, or name another file")
    vocabulary = lilac_codec.Vocabulary.from_pretrained(voice / "model")
    codec = lilac_codec.load(bitrate=vocabulary.bitrate)
    tokenizer = AutoTokenizer.from_pretrained(voice / "model")
    model = AutoModelForCausalLM.from_pretrained(voice / "model").to("cuda" if torch.cuda.is_available() else "cpu")

    set_seed(seed)
    prompt = prompt_batch(tokenizer, vocabulary, [text]).to(model.device)
    room = model.config.max_position_embeddings - prompt.input_ids.shape[1]
    limit = min(round(seconds * codec.frame_rate) * vocabulary.codebooks, room)
    if limit < vocabulary.codebooks:
        sys.exit("error: there is no room for speech; give a shorter text, or more --seconds")
    sampling = {"do_sample": True, "temperature": temperature} if temperature else {"do_sample": False}
    with soundfile.SoundFile(out, "x", codec.sample_rate, 1, "FLOAT", format="WAV") as file:
        for audio in stream_speech(model, codec, vocabulary, **prompt, **sampling, max_new_tokens=limit):
            file.write(audio.numpy())


if __name__ == "__main__":
    try:
        app()
    except (lilac_codec.LilacError, OSError) as error:
        sys.exit(f"error: {error}")
