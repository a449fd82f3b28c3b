// An L: the unit square without its upper right quarter. The solution is singular at the inner
// corner, so cells are smaller there, on every level.

far = 0.25; near = 0.05;
Point(1) = {0, 0, 0, far};
Point(2) = {1, 0, 0, far};
Point(3) = {1, 0.5, 0, far};
Point(4) = {0.5, 0.5, 0, near};
Point(5) = {0.5, 1, 0, far};
Point(6) = {0, 1, 0, far};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("inlet", 1) = {5};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3, 4, 6};
Physical Surface("body", 4) = {1};
