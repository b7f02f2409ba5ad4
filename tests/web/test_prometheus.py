import json
import re
import shutil
import subprocess
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.lab import free_port, listening, wait_for
from tests.needs import ROOT, program
from tests.web.client import Client

EXAMPLE = ROOT / "config" / "prometheus"


def promtool(*arguments, **options):
    run = subprocess.run([program("promtool"), *arguments], capture_output=True, **options)
    assert run.returncode == 0, run.stdout + run.stderr


def test_promtool_accepts_the_metrics_the_example_and_its_rules(lab):
    promtool("check", "metrics", input=lab.ask("/metrics").body)
    promtool("check", "config", EXAMPLE / "prometheus.yml")


def test_every_rule_is_seen_to_fire():
    promtool("test", "rules", EXAMPLE / "rules.test.yml")
    tried = re.findall(r"alertname: (\w+)", (EXAMPLE / "rules.test.yml").read_text())
    assert tried == re.findall(r"alert: (\w+)", (EXAMPLE / "rules.yml").read_text())


def test_the_rules_name_only_metrics_that_exist(lab):
    served = set(re.findall(r"^mca_\w+", lab.ask("/metrics").body.decode(), re.MULTILINE))
    named = set(re.findall(r"mca_\w+", (EXAMPLE / "rules.yml").read_text()))
    assert named and named <= served


def test_an_offline_detector_has_no_rate(lab):
    values = {
        (sample.name, sample.labels.get("detector")): sample.value
        for family in text_string_to_metric_families(lab.ask("/metrics").body.decode())
        for sample in family.samples
    }
    assert (values["mca_detector_up", "nai"], values["mca_detector_up", "dead"]) == (1, 0)
    assert values["mca_line_position_channels", "nai"] == pytest.approx(226, abs=1)
    assert ("mca_detector_rate_cps", "dead") not in values


@pytest.fixture
def prometheus(lab, tmp_path):
    shutil.copy(EXAMPLE / "rules.yml", tmp_path)
    example = (EXAMPLE / "prometheus.yml").read_text()
    (tmp_path / "prometheus.yml").write_text(
        example.replace("8080", str(lab.port)).replace("15s", "1s")
    )
    server = Client(free_port())
    command = [program("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command.append(f"--web.listen-address=127.0.0.1:{server.port}")
    with subprocess.Popen(command, cwd=tmp_path) as process:
        try:
            wait_for(lambda: listening(server.port) and server.ask("/-/ready").status == 200)
            yield lambda query: server.get(f"/api/v1/query?query={quote(query)}")["data"]["result"]
        finally:
            process.kill()


def test_prometheus_scrapes_it_fires_the_alarms_and_fills_grafana_s_panels(prometheus):
    firing = wait_for(lambda: prometheus('ALERTS{alertname="McaAlarm",alertstate="firing"}'))
    assert {(each["metric"]["detector"], each["metric"]["kind"]) for each in firing} == {
        ("shifted", "gain-drift"),
        ("dead", "offline"),
    }
    panels = json.loads((ROOT / "config/grafana/dashboard.json").read_text())["panels"]
    queries = [re.sub(r"\$\w+", ".*", t["expr"]) for panel in panels for t in panel["targets"]]
    assert [query for query in queries if not prometheus(query)] == []
