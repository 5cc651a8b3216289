"""Fit a real step-stress test of 14 fish, then plan a better one."""

import altjax as aj

aj.enable_x64()

model = aj.Model(aj.Exponential(), aj.LogLinear())
fit = aj.fit(model, aj.datasets.load("fish"))
print(fit)

template = aj.Plan(aj.Step([15, 20, 25, 30], change_times=aj.Free()), censoring=aj.TypeI(150))
best = aj.optimize(model, fit.params, template, aj.COptimal(aj.LogMeanLife(stress=0)))
print(best)
