from typing import get_args

from liftloop.schemas import catalog
from liftloop.schemas.checks import CheckName
from liftloop.schemas.reasons import REASONS, ReasonName
from liftloop.schemas.statuses import Status


def test_the_status_type_and_the_catalog_list_the_same_names():
    assert sorted(get_args(Status)) == sorted(catalog.statuses())


def test_the_check_type_and_the_catalog_list_the_same_names():
    assert sorted(get_args(CheckName)) == sorted(catalog.checks())


def test_the_reason_type_and_the_explanations_list_the_same_names():
    assert sorted(get_args(ReasonName)) == sorted(REASONS)
