// Two bolted feet, and a pad that stands 30 mm above them and 20 mm farther out.
SetFactory("OpenCASCADE");
Box(1) = {0, -24, 0, 60, 48, 36};
Cylinder(2) = {9, -15, 0, 0, 0, 5, 8};
Cylinder(3) = {9, 15, 0, 0, 0, 5, 8};
Box(4) = {46, -7, 32, 14, 14, 4};
Cylinder(5) = {9, -15, 0, 0, 0, 5, 3.5}; // the bores
Cylinder(6) = {9, 15, 0, 0, 0, 5, 3.5};
Cylinder(7) = {9, -15, 5, 0, 0, 40, 8}; // room for a socket
Cylinder(8) = {9, 15, 5, 0, 0, 40, 8};
BooleanDifference{Volume{1}; Delete;}{Volume{2:4};}
BooleanDifference{Volume{1}; Delete;}{Volume{7, 8}; Delete;}
BooleanDifference{Volume{2, 3}; Delete;}{Volume{5, 6}; Delete;}
Coherence;
Physical Volume("kept") = {2:4};
Physical Volume("room") = {1};
Physical Surface("bolts") = Surface In BoundingBox{5, -19, -1, 13, 19, 6};
Physical Surface("pad") = Surface In BoundingBox{45, -8, 35, 61, 8, 37};
