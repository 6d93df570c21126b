"""Run files and gauge files. The only user of h5py."""
