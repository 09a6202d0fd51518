def read_mesh_files(paths):
    raise NotImplementedError
