// An L of side 100, hung from its top and loaded at the top of its tip.
Point(1) = {0, 0, 0};
Point(2) = {100, 0, 0};
Point(3) = {100, 34, 0};
Point(4) = {100, 40, 0};
Point(5) = {40, 40, 0};
Point(6) = {40, 100, 0};
Point(7) = {0, 100, 0};
For k In {1:7}
  Line(k) = {k, k % 7 + 1};
EndFor
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Physical Curve("ceiling") = {6};
Physical Curve("hook") = {3};
Physical Surface("plate") = {1};
