def read_recording(table, folder, plant, nodes, step):
    raise NotImplementedError


def write_recording(scenario, path):
    raise NotImplementedError
