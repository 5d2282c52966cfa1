# For problem=group_sequential: each group costs its size.
_target_: stopwise.problems.group_sequential.group_cost
groups: ${oc.select:problem.groups,5}
inflation: ${oc.select:problem.inflation,1.1}
