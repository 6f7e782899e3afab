import pytest

from lilac_codec.errors import TrainingError
from lilac_codec.training.recipe import bundled_recipes, load_recipe
from lilac_codec.training.stage import Stage


@pytest.mark.parametrize("name", bundled_recipes())
def test_bundled_recipes_build_their_stages(name):
    recipe = load_recipe(name)
    assert all(isinstance(stage.options, recipe.task_type.options_type) for stage in recipe.stages)


def test_paper_recipe_is_the_specification():
    recipe = load_recipe("paper")
    (stage,) = recipe.stages
    assert (stage.batch_size, stage.crop_samples, stage.clip_norm) == (256, 25600, 0.3)
    assert (len(set(recipe.data.exclude_speakers)), recipe.data.held_out_speakers) == (146, 40)
    rates = {step: stage.learning_rate * stage.rate_factor(step - 1) for step in (1, 1000, 848_000, 848_001, 898_000)}
    decayed = 2e-4 * 0.999996**846_999
    assert rates == pytest.approx({1: 2e-7, 1000: 2e-4, 848_000: decayed, 848_001: 5e-5, 898_000: 5e-5})
    assert stage.discriminator_learning_rate * stage.rate_factor(897_999) == pytest.approx(2.5e-5)
    averaged = [step for step in range(880_000, stage.steps + 1) if stage.is_averaged(step)]
    assert averaged == list(range(889_000, 898_001, 1000))


def test_linear_decay_ends_at_its_fraction():
    stage = Stage("a", steps=7, batch_size=1, crop_samples=1, options=None, warmup_steps=2, final_fraction=0.2)
    assert [stage.rate_factor(step) for step in range(7)] == pytest.approx([0.5, 1, 1, 0.8, 0.6, 0.4, 0.2])


def test_a_stage_shortened_below_its_tail_still_warms_up():
    (stage,) = load_recipe("paper", ["stages.main.steps=2000"]).stages
    assert stage.rate_factor(0) == pytest.approx(0.25 / 1000)


def test_extending_merges_stages_by_name(tmp_path):
    (tmp_path / "base.toml").write_text('extends = "paper"\n[[stages]]\nname = "main"\noptions.mel_weight = 3')
    (tmp_path / "mine.toml").write_text(
        'extends = "base.toml"\n[[stages]]\nname = "more"\nsteps = 5\nbatch_size = 2\ncrop_samples = 2560'
    )
    main, more = load_recipe(tmp_path / "mine.toml", ["clip_norm=2", "stages.more.options.periods=[2]"]).stages
    assert (main.steps, main.options.mel_weight, main.clip_norm) == (898_000, 3, 2)
    assert (more.steps, more.options.periods, more.clip_norm) == (5, (2,), 2)


def test_a_stage_extends_an_earlier_one_and_an_override_changes_only_the_stage_it_names(tmp_path):
    (tmp_path / "r.toml").write_text(
        'extends = "paper"\n[[stages]]\nname = "a"\nextends = "main"\noptions.mel_weight = 3\n'
        '[[stages]]\nname = "b"\nextends = "a"\nsteps = 5\noptions.stft_weight = 4'
    )
    main, a, b = load_recipe(tmp_path / "r.toml", ["stages.a.batch_size=2"]).stages
    assert (a.steps, a.batch_size, a.options.mel_weight, a.options.stft_weight) == (main.steps, 2, 3, 1)
    assert (b.steps, b.batch_size, b.options.mel_weight, b.options.stft_weight) == (5, main.batch_size, 3, 4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_recipes_saved_on_windows(tmp_path, encoding):
    (tmp_path / "r.toml").write_bytes('# é\r\nextends = "paper"\r\nseed = 7\r\n'.encode(encoding))
    assert load_recipe(tmp_path / "r.toml").seed == 7


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sead=1", "did you mean seed"),
        ("seed=-1", "seed must be at least 0"),
        ("task=other", "task must be one of"),
        ("model.hiden=1", "model.hiden; did you mean hidden"),
        ("model.hidden=0", "hidden must be"),
        ("model=3", "model must be a table"),
        ("run.workers=true", "run.workers must be a whole number"),
        ("run.precision=fp16", "'bf16'"),
        ("data.exclude_speakers=19", "must be a list"),
        ("data.speaker_pattern=(", "no regular expression"),
        ("stages.main.steps=1.5", "steps must be a whole number"),
        ("stages.main.steps=0", "steps must be at least 1"),
        ("stages.main.learning_rate=nan", "finite"),
        ("stages.main.options.betas=[0.9]", "list of 2"),
        ("stages.main.options.stft_sizes=[]", "stft_sizes"),
        ("stages.main.options.mel_wieght=1", "did you mean mel_weight"),
        ("stages.other.steps=1", "the stages are main"),
        ("stages.steps=1", "stages.NAME.steps"),
        ("steps", "key=value"),
    ],
)
def test_wrong_settings_are_named(override, message):
    with pytest.raises(TrainingError, match=message):
        load_recipe("paper", [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("task = ", "not valid TOML"),
        ('extends = "r.toml"', "extends itself"),
        ('extends = "absent"', "no such recipe"),
        ('task = "published"', "no stages"),
        ('task = "published"\n[[stages]]\nname = "a"\nextends = "a"', "name a stage that comes before it"),
        ('task = "published"\n[[stages]]\nname = "a"\nextends = ["b"]', "name a stage that comes before it"),
        ('task = "published"\n[stages]\nname = "a"', "table with a name"),
        ('task = "published"\n[[stages]]\nname = "a"', "stages.a.steps is missing"),
        ('task = "published"\n[[stages]]\nname = "a"\n[[stages]]\nname = "a"', "same name"),
        ('task = "published"\n[[stages]]\nname = "../a"\nsteps = 1\nbatch_size = 1\ncrop_samples = 1', "only letters"),
    ],
)
def test_wrong_files_are_explained(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(TrainingError, match=message):
        load_recipe(tmp_path / "r.toml")
