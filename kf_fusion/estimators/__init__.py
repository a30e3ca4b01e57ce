"""The ESKF, the EKF and the UKF: three ways to predict and correct the same inertial state."""
