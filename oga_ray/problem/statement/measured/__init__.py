"""What has been measured: samples to fit, and the observations of an inverse problem."""
