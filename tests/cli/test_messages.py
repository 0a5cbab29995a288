import ast
import re
import sys
from pathlib import Path

import pytest
from hypothesis import given, strategies as st

import jaxps
from jaxps.cli.messages import in_flags


@pytest.fixture(autouse=True, scope="module")
def typed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["jaxps", "estimate", "k=3 data.csv", "--report=cap=2 b.html"])
        yield


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Use trim='crump', cap= or estimand='ato'.", "Use --trim crump, --cap or --estimand ato."),
        ("use method='ipwra', 'aipw' or 'ra'.", "use --method ipwra, aipw or ra."),
        ("as in treatment='d ~ a', or score=.", "as in --treatment 'd ~ a', or --score."),
        ("outcome_link='log' is not known.", "--outcome-link log is not known."),
        (
            "stratify=True fixes the arms' sizes; stratify=False.",
            "--stratify fixes the arms' sizes; --no-stratify.",
        ),
        ("or use Bootstrap(scheme='bayesian').", "or use --scheme bayesian."),
        ("Try inference=Bootstrap().", "Try --inference bootstrap."),
        ("Pairs(k=2, caliper_sd=0.2)", "--method pairs --k 2 --caliper-sd 0.2"),
        ("MinMaxTrim(k=3) or trim=(0.1, 0.9)", "--trim minmax --trim-k 3 or --trim 0.1,0.9"),
        ("use candidates='nested' and inference=None", "use --nested and --inference none"),
        ("with treated= (--treated).", "with --treated."),
        ("with contrast(..., reference=) or --reference.", "with --reference."),
        ("level must lie between 0 and 1", "--level must lie between 0 and 1"),
        ("For k = cap=1: use cap=20.", "For k = cap=1: use --cap 20."),
        ("treated=\"trim='crump'\" is unknown", "--treated 'trim='\"'\"'crump'\"'\"'' is unknown"),
    ],
)
def test_arguments_become_flags(python, flags):
    assert in_flags(python) == flags


@pytest.mark.parametrize(
    "message",
    [
        "2 of 9 rows have missing values (a: 1, k=3: 1) and were dropped.",
        "Cannot read k=3 data.csv or cap=2 b.html.",
        "No effect is given for group = method='a'. An arm is empty.",
        "Write bs(x, df=4) for a spline.",
    ],
)
def test_other_text_is_left_alone(message):
    assert in_flags(message) == message


@given(st.lists(st.sampled_from(["trim=", "'", '"', "\\", " ", "k=1", "Bootstrap()"])).map("".join))
def test_a_quoted_name_is_left_alone(name):
    assert in_flags(f"The score's {name!r} needs cap=.") == f"The score's {name!r} needs --cap."


def test_no_message_of_an_analysis_keeps_a_python_argument():
    """Every string of the layers that speak to the user, with a quoted word in each of its gaps."""
    root, messages = Path(jaxps.__file__).parent, []
    for folder in ("analysis", "diagnostics", "estimators", "inference"):
        for path in (root / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            skipped = [node.value for node in nodes if isinstance(node, ast.Expr)]
            skipped += [p for node in nodes if isinstance(node, ast.JoinedStr) for p in node.values]
            for node in set(nodes) - set(skipped):
                parts = node.values if isinstance(node, ast.JoinedStr) else [node]
                if isinstance(node, ast.JoinedStr | ast.Constant):
                    messages.append("".join(map(_filled_in, parts)))
    # The command line has neither learners nor arrays, so it never meets what is said of them.
    unmet = "learners=|CrossFit|repeats=|arms=|Sample's|^Inferred"
    messages = [one for one in messages if not re.search(unmet, one)]
    argument = re.compile(r"\b[a-z_]+=")
    assert sum(bool(argument.search(message)) for message in messages) > 30
    assert [text for text in map(in_flags, messages) if argument.search(text)] == []


def _filled_in(part):
    if isinstance(part, ast.Constant):
        return str(part.value)
    return "'word'" if part.conversion == ord("r") else "cap"
