"""A filter that names a suffix wrongly."""

import json

import pytest

import qmrifit


@pytest.fixture
def plan_with(small, raw, tmp_path):
    for run in "12":
        small.vfa(entities={"run": run})

    def plan(queries):
        (tmp_path / "filter.json").write_text(json.dumps(queries))
        return qmrifit.plan(raw, bids_filter_file=tmp_path / "filter.json")

    return plan


@pytest.mark.parametrize("name", ["vfa", "anat", "mine"])
def test_a_mistyped_suffix_is_refused(plan_with, name):
    with pytest.raises(qmrifit.UsageError, match=r'"VFAA".* Did you mean VFA\?'):
        plan_with({name: {"suffix": "VFAA", "run": 2}})


def test_a_mistyped_name_of_a_query_draws_a_warning(plan_with):
    assert "has no effect. Did you mean VFA?" in plan_with({"VFAA": {"run": 2}}).warnings[0]


def test_the_queries_of_other_programs_pass(plan_with):
    plan = plan_with({"pet": {"suffix": "pet"}, "roi": {"suffix": "roi"}, "vfa": {"suffix": "vfa", "run": 2}})
    assert (len(plan.jobs), plan.warnings) == (1, ())
