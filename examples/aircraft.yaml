# Made-up figures for the sideways motion of a small aircraft.
# States: sideslip (rad), roll rate (rad/s), yaw rate (rad/s), bank (rad). Inputs: aileron, rudder.
A:
  - [-0.25, 0, -1, 0.18]
  - [-16, -8.4, 2.2, 0]
  - [4.5, -0.35, -0.3, 0]
  - [0, 1, 0, 0]
B: [[0, 0.07], [29, 2.5], [-0.2, -4.6], [0, 0]]
C: [[0, 0, 1, 0], [0, 0, 0, 1]]  # A yaw gyro and a bank sensor.
Q: [10, 0, 1, 1]
R: [4, 4]
