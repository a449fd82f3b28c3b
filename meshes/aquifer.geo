// A confined aquifer in plan, about 1.9 km by 1.1 km. A river bounds it to the west, the other
// sides let no water through, and a well pumps from it. Lengths are in metres.

// The outline, anticlockwise from the river's southern end. Only the ratios of mesh sizes matter.
far = 200;
Point(1) = {80, 60, 0, far};
Point(2) = {560, -70, 0, far};
Point(3) = {1150, 40, 0, far};
Point(4) = {1680, 150, 0, far};
Point(5) = {1880, 560, 0, far};
Point(6) = {1560, 940, 0, far};
Point(7) = {1020, 880, 0, far};
Point(8) = {540, 1020, 0, far};
Point(9) = {60, 980, 0, far};
Point(10) = {150, 700, 0, far};
Point(11) = {0, 380, 0, far};
Spline(1) = {1:9};
Spline(2) = {9, 10, 11, 1};

// The well, with the radius of the gravel pack and galleries around it.
x = 1200; y = 450; radius = 20; near = 16;
Point(20) = {x, y, 0, near};
Point(21) = {x + radius, y, 0, near};
Point(22) = {x, y + radius, 0, near};
Point(23) = {x - radius, y, 0, near};
Point(24) = {x, y - radius, 0, near};
Circle(3) = {21, 20, 22};
Circle(4) = {22, 20, 23};
Circle(5) = {23, 20, 24};
Circle(6) = {24, 20, 21};

Curve Loop(1) = {1, 2};
Curve Loop(2) = {3:6};
Plane Surface(1) = {1, 2};

Physical Curve("bedrock", 1) = {1};
Physical Curve("river", 2) = {2};
Physical Curve("well", 3) = {3:6};
Physical Surface("aquifer", 4) = {1};
