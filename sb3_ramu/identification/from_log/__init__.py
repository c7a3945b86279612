"""A plant from a log, which has no twins. `pipeline` joins the stages."""
