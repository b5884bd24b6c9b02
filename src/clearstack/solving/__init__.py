"""One image to restore, the steps of restoring it, and the Richardson-Lucy iteration that methods and trials share."""
