"""The command line, the local launcher, deployment files and reports."""
