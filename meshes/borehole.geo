// A block of rock, 60 m by 60 m by 30 m, with a shaft that goes down 20 m from its top.

SetFactory("OpenCASCADE");
radius = 3;
Box(1) = {-30, -30, -30, 60, 60, 30};
Cylinder(2) = {0, 0, -20, 0, 0, 25, radius};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

r = radius + 0.1;
shaft() = Surface In BoundingBox{-r, -r, -21, r, r, 1};
top() = Surface In BoundingBox{-31, -31, -0.1, 31, 31, 0.1};
base() = Surface In BoundingBox{-31, -31, -30.1, 31, 31, -29.9};
sides() = Surface{:};
sides() -= {shaft(), top(), base()};

MeshSize{PointsOf{Volume{3};}} = 15;
MeshSize{PointsOf{Surface{shaft()};}} = 3;

Physical Surface("borehole", 1) = {shaft()};
Physical Surface("sides", 2) = {sides()};
Physical Surface("top", 3) = {top()};
Physical Surface("base", 4) = {base()};
Physical Volume("rock", 5) = {3};
