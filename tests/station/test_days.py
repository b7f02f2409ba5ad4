from bench import year


def test_days_on_simulated_time_lose_no_count_and_no_result_and_raise_no_alarm():
    met = year.run(days=3)
    assert met["the stored sum is exact"]
    assert met["every result arrives, in order"]
    assert met["no alarm"]
