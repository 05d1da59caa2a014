"""A posterior's gradient and whole HMC trajectories as compiled code, for the CPU.

`tracer` records a posterior, and gives either a `program.CompiledPosterior` or the reason why it
must stay in torch. The program has one leapfrog, around a `tape` of the model's own code and a
likelihood that is chosen by its type.
"""
