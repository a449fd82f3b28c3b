// A section through the ground under a concrete dam with a cut-off wall: sand above clay above
// gravel. Water seeps from the reservoir's bed on the left to the river's on the right.
// Lengths are in metres, and y is the height above the ground.

far = 8; near = 1.5;
// The ground's surface from left to right, dipping around the wall under the dam's heel.
Point(1) = {-50, 0, 0, far};
Point(2) = {-10, 0, 0, near};
Point(3) = {-6, 0, 0, 2 * near};
Point(4) = {-6, -5, 0, near};
Point(5) = {-5, -5, 0, near};
Point(6) = {-5, 0, 0, 2 * near};
Point(7) = {10, 0, 0, near};
Point(8) = {50, 0, 0, far};
// The bottoms of the three layers: their right ends, and then their left ends.
Point(9) = {50, -10, 0, far};
Point(10) = {50, -16, 0, far};
Point(11) = {50, -26, 0, far};
Point(12) = {-50, -26, 0, far};
Point(13) = {-50, -15, 0, far};
Point(14) = {-50, -8, 0, far};
For i In {1:14}
  Line(i) = {i, i % 14 + 1};
EndFor
Line(15) = {9, 14};
Line(16) = {10, 13};

Curve Loop(1) = {1:8, 15, 14};
Curve Loop(2) = {-15, 9, 16, 13};
Curve Loop(3) = {-16, 10, 11, 12};
For i In {1:3}
  Plane Surface(i) = {i};
EndFor

Physical Curve("reservoir", 1) = {1};
Physical Curve("dam", 2) = {2:6};
Physical Curve("river", 3) = {7};
Physical Surface("sand", 4) = {1};
Physical Surface("clay", 5) = {2};
Physical Surface("gravel", 6) = {3};
