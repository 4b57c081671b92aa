from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info

from wimpmass.studies.parcels import as_worker


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_on_blas_holds_until_the_last_of_two_threads_leaves():
    if (before := blas_threads()) <= {1}:
        pytest.skip("BLAS has only one thread here")
    first, second = (as_worker(SimpleNamespace(is_compiled=False)) for _ in range(2))
    with ThreadPoolExecutor(1) as other_thread:

        def in_other_thread(*call):
            return other_thread.submit(*call).result()

        with first:
            in_other_thread(second.__enter__)
        while_one_is_left = in_other_thread(blas_threads)
        in_other_thread(second.__exit__, None, None, None)
        assert while_one_is_left == {1}
        assert blas_threads() == in_other_thread(blas_threads) == before
