"""HELICS value federates: `on_helics.py FOLDER CORE:PORT ROLE`. The plant hosts the broker."""

import sys

import helics as h
import numpy as np
from workload import MEASUREMENTS, NODES, STEPS, Filter

CORE, PORT = sys.argv[2].split(":")


def join(name: str) -> h.HelicsValueFederate:
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, CORE)
    address = f"--broker_address=127.0.0.1 --brokerport={PORT} --local_interface=127.0.0.1"
    h.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {address} --timeout=60s")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    # So that a value published at step k is never seen before step k + 1.
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_OUTPUT_DELAY, 0.5)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    h.helicsFederateInfoSetIntegerProperty(info, h.HELICS_PROPERTY_INT_LOG_LEVEL, 0)
    return h.helicsCreateValueFederate(name, info)


def publication(federate: h.HelicsValueFederate, name: str) -> h.HelicsPublication:
    return h.helicsFederateRegisterGlobalPublication(federate, name, h.HELICS_DATA_TYPE_RAW, "")


def plant() -> None:
    settings = f"--federates={NODES + 1} --port={PORT} --local_interface=127.0.0.1 --loglevel=error"
    broker = h.helicsCreateBroker(CORE, "", settings)
    federate = join("plant")
    feeds = [publication(federate, f"y{i}") for i in range(NODES)]
    h.helicsFederateEnterExecutingMode(federate)
    for step, row in enumerate(MEASUREMENTS):
        for feed, y in zip(feeds, row, strict=True):
            h.helicsPublicationPublishBytes(feed, y.tobytes())
        h.helicsFederateRequestTime(federate, step + 1)
    h.helicsFederateDisconnect(federate)
    h.helicsBrokerWaitForDisconnect(broker, 60_000)


def node(index: int) -> None:
    own, federate = Filter(index), join(f"node{index}")
    state = publication(federate, f"s{index}")
    names = [f"y{index}", *(f"s{j}" for j in own.neighbours)]
    inputs = [h.helicsFederateRegisterSubscription(federate, name, "") for name in names]
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(STEPS):
        h.helicsPublicationPublishBytes(state, own.state.tobytes())
        h.helicsFederateRequestTime(federate, step + 1)
        y, *heard = (np.frombuffer(h.helicsInputGetBytes(source)) for source in inputs)
        own.step(y[0], heard)
    h.helicsFederateDisconnect(federate)


if sys.argv[3] == "plant":
    plant()
else:
    node(int(sys.argv[3]))
h.helicsCloseLibrary()
