"""The cooperative filters DISC-VIO and CEC-VIO (Zhu, Yang, Ren and Huang). See docs/methods/filters.md."""
