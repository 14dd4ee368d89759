"""The parts that all least-squares solvers share: QR, selection by gain, and damped steps."""
