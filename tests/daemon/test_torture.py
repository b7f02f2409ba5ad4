from bench.torture import judge_results, torture
from tests.lab import Received


def test_kills_a_full_disk_pauses_broker_restarts_and_unplugging_lose_and_double_nothing(tmp_path):
    outcome = torture(tmp_path, kills=4, seed=1, pace=0.25)
    assert outcome.faults == []
    assert min(map(outcome.figures.get, ("results", "counts", "pauses", "spells of full disk"))) > 0


def test_the_judge_sees_each_fault():
    def faults(stored, *results):
        bodies = [
            {"stream": stream, "seq": seq, "counts": n, "time": "2026-01-01"}
            for stream, seq, n in results
        ]
        return judge_results([Received("detector/dp5/peaks", b, False) for b in bodies], stored)[1]

    assert faults(2, ("a", 1, 5), ("a", 2, 6), ("a", 1, 5)) == []
    assert "missing" in faults(2, ("a", 1, 5))[0]
    assert "other content" in faults(1, ("a", 1, 5), ("a", 1, 6))[0]
    assert "out of order" in faults(2, ("a", 2, 5), ("a", 1, 6))[0]
    assert "streams" in faults(2, ("a", 1, 5), ("b", 2, 6))[0]
