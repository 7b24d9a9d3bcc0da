// A wheel of 80 mm for a shaft of 16 mm. Its rim stays, and what joins that to the shaft is to be found.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 18, 40};
Cylinder(2) = {0, 0, 0, 0, 0, 18, 36};
Cylinder(3) = {0, 0, 0, 0, 0, 18, 8};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2};};
BooleanDifference(5) = {Volume{2}; Delete;}{Volume{3}; Delete;};
Box(6) = {-8, -41, 0, 16, 10, 18}; // cuts out the place that touches the road
BooleanIntersection(7) = {Volume{4};}{Volume{6}; Delete;};
BooleanDifference(8) = {Volume{4}; Delete;}{Volume{7};};
Coherence;
Physical Volume("rim") = {7, 8};
Physical Volume("room") = {5};
Physical Surface("bore") = Surface In BoundingBox{-8.1, -8.1, -1, 8.1, 8.1, 19};
Physical Surface("road") = Surface In BoundingBox{-8.1, -41, -1, 8.1, -39, 19};
