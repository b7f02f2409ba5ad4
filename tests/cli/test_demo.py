"""With MCA_DAQ_PROGRAM set, these try that installation instead of the checkout."""

import os
import re
import signal
import socket
import urllib.request

from tests.lab import Running, Subscriber, wait_for
from tests.needs import MCA_DAQ

COMMAND = [os.environ["MCA_DAQ_PROGRAM"]] if "MCA_DAQ_PROGRAM" in os.environ else MCA_DAQ


def test_the_demo_publishes_peaks_even_if_its_ports_are_busy(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        ports = "--mqtt-port", port, "--web-port", port
        with Running(tmp_path, "demo", *ports, command=COMMAND) as demo:
            demo.says("Ctrl-C")
            other_port = int(re.search(r"mosquitto_sub .* -p (\d+)", demo.output)[1])
            with Subscriber(other_port, "mca/demo/") as subscriber:
                for name in ("nai", "hpge", "phototriode"):
                    topic = f"detector/{name}/peaks"
                    wait_for(lambda topic=topic: any(m["peaks"] for m in subscriber.on(topic)))
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(re.search(r"Dashboard +(\S+)", demo.output)[1]) as page:
                assert b"mca-daq" in page.read()
            demo.says("hpge: acquiring")
            assert demo.stop(signal.SIGINT) == 0
    assert "Traceback" not in demo.output
