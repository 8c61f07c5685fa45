import pytest


def test_each_question_gets_its_answer(cli):
    def ask(*arguments):
        return {row["answer"]: row for row in cli("power", *arguments, "--format", "json").json()}

    assert ask("--sd", 1, "--effect", 0.1)["sample_size"]["units"] == 3140
    assert ask("--sd", 1, "--units", 3140)["detectable_effect"]["effect"] == pytest.approx(
        0.1, abs=1e-4
    )
    both = ask("--sd", 1, "--baseline", 2, "--lift", 0.05, "--units", 10_000)
    assert both["power"]["power"] == pytest.approx(0.9988, abs=1e-4)
    assert both["smallest_holdout"]["holdout_units"] == 859
    assert (
        "No holdout" in ask("--sd", 1, "--effect", 0.1, "--units", 100)["smallest_holdout"]["note"]
    )
    # 7.849 × (0.1 × 0.9 + 0.12 × 0.88) / 0.02² in each arm.
    assert ask("--rate", 0.1, "--lift", 0.2)["sample_size"]["holdout_units"] == 3839


def test_latent_stratification_needs_fewer_units(cli):
    difference, latent = cli(
        "power", "--latent-model", "0.2,0.01,4.7,4.5,3,1", "--format", "json"
    ).json()
    assert difference["effect"] == pytest.approx(0.2 * 0.2 + 0.01 * 3)
    assert latent["units"] < 0.7 * difference["units"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sd 1", "Give --effect or --lift"),
        ("--sd 1 --rate 0.1 --units 100", "only one of --sd and --rate"),
        ("--sd 1 --lift 0.1", "needs a baseline"),
        ("--rate 0.9 --lift 0.2", "between 0 and 1"),
        ("--latent-model 1,2", "six numbers"),
        ("--units 100", "no project"),
        ("--sd 1 --population 100", "needs --effect-sd"),
        ("--sd 1 --effect 1 --cost 2", "goes with --population"),
        ("--sd 1 --effect-sd 1 --population 100 --units 10", "only one of --population and"),
    ],
)
def test_mistakes_say_what_to_give(cli, tmp_path, arguments, message):
    finished = cli("power", *arguments.split(), "--project", tmp_path)
    assert finished.code == 2
    assert message in finished.err
